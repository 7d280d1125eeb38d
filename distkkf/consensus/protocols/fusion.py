"""A fusion centre collects every term and sends the result back: a tree that is a star.

Nothing replaces the centre. An agent that cannot reach it is left with its own measurements.
"""

from distkkf.consensus.protocols.tree import Tree


class Fusion(Tree):
    """What the paper sets out to replace."""

    needs_centre = True


PROTOCOL = Fusion
