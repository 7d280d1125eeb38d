"""The fusion centre of the paper, as a scheme: it collects the measurements, and answers nobody."""

import numpy as np

import distkkf
from distkkf.schemes.rivals.wire import Wire


class Collecting(distkkf.Scheme):
    """Run it on the neighbours "star". Only the centre's prediction is the centralized one."""

    reads = frozenset({"encoding"})

    class Node(distkkf.Node):
        """Sends its measurements to the centre, or is the centre."""

        def talk(self, mailbox):
            wire = Wire(self.knowledge)
            if len(mailbox.neighbours) == 1:
                if len(self.paths):
                    body = wire.write_values(self.paths, self.measured_ms)
                    mailbox.send(mailbox.neighbours, body)
                return None
            values_ms = np.full(len(self.probes), np.nan)
            owners = self.owner[self.probes]
            values_ms[owners == self.me] = self.measured_ms
            for peer in mailbox.neighbours:
                is_theirs = owners == peer
                if is_theirs.any():
                    body = yield peer
                    values_ms[is_theirs] = wire.read_values(self.probes[is_theirs], body)
            return values_ms

        def estimate(self, heard):
            prior = self.filter.predict(self.state)
            if heard is None:
                return self.filter.delays_ms(prior)
            self.state = self.filter.update(prior, self.probes, heard)
            return self.state
