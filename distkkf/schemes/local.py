"""Each agent filters its own measurements, and sends nothing."""

from distkkf.estimation.filter.kalman import State
from distkkf.schemes.node import Node
from distkkf.schemes.scheme import Scheme


class LocalNode(Node):
    """Updates its filter with its own probes."""

    def estimate(self, heard: None) -> State:
        self.rounds = 0
        self.state = self.update_alone()
        return self.state


class Local(Scheme):
    """The baseline with no communication."""

    promise = "near"
    delivery = "datagram"  # it waits for nobody
    Node = LocalNode


SCHEME = Local
