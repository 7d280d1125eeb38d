"""Which links a structured model follows.

Whatever several paths have in common counts as a link here: one of the topology, a host's sending,
a host's receiving, and the network as a whole. What a link that is left out does to a path becomes
part of what is that path's own.
"""

import numpy as np
from scipy.sparse import csr_array, hstack

from distkkf.support.arrays import Ints

# A step costs L³, so with at most this many times ∛P links its cost stays linear in P.
_LINKS_PER_CUBE_ROOT = 18


def host_columns(hosts: Ints) -> csr_array:
    """Return paths × hosts, with a 1 at each path's entry of `hosts`."""
    return csr_array((np.ones(len(hosts)), (np.arange(len(hosts)), hosts)))


def reverse_paths(ends: Ints) -> Ints:
    """Return the path that leads back along each, or -1."""
    pairs = list(zip(*ends.tolist(), strict=True))
    path_of = {pair: path for path, pair in enumerate(pairs) if pair[0] != pair[1]}
    return np.array([path_of.get(pair[::-1], -1) for pair in pairs])


def with_hosts(routing: csr_array, ends: Ints) -> csr_array:
    """Return R with more columns, for the whole, the sources and the targets. None is repeated."""
    whole = np.zeros(routing.shape[0], dtype=np.intp)
    groups = [host_columns(group) for group in (whole, *ends)]
    columns = hstack([*groups, routing], format="csc")
    columns.sort_indices()
    first_with: dict[bytes, int] = {}
    for link, users in enumerate(np.split(columns.indices, columns.indptr[1:-1])):
        if len(users):
            first_with.setdefault(users.tobytes(), link)
    return columns[:, list(first_with.values())].tocsr()


def shared_links(routing: csr_array, ends: Ints) -> csr_array:
    """Return the columns of `with_hosts` that the most paths share."""
    links = with_hosts(routing, ends)
    users = links.sum(axis=0)
    most = round(_LINKS_PER_CUBE_ROOT * routing.shape[0] ** (1 / 3))
    count = np.clip(np.count_nonzero(users > 1), 1, most)
    return links[:, np.sort(np.argsort(-users, kind="stable")[:count])]
