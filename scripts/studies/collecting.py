"""The fusion centre of the paper, as a scheme: it collects the measurements, and answers nobody."""

import numpy as np

import distkkf


class Collecting(distkkf.Scheme):
    """Run it on the neighbours "star". Only the centre's prediction is the centralized one."""

    class Node(distkkf.Node):
        """Sends its measurements to the centre, or is the centre."""

        def talk(self, mailbox):
            if len(mailbox.neighbours) == 1:
                if len(self.paths):
                    mailbox.send(mailbox.neighbours, self.measured_ms.tobytes())
                return None
            values_ms = np.full(len(self.probes), np.nan)
            owners = self.owner[self.probes]
            values_ms[owners == self.me] = self.measured_ms
            for peer in mailbox.neighbours:
                if (owners == peer).any():
                    values_ms[owners == peer] = np.frombuffer((yield peer))
            return values_ms

        def estimate(self, heard):
            prior = self.filter.predict(self.state)
            if heard is None:
                return self.filter.delays_ms(prior)
            self.state = self.filter.update(prior, self.probes, heard)
            return self.state
