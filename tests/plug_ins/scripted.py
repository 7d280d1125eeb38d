"""A scheme that sends what it is told to, for tests of the links."""

import distkkf


class Scripted(distkkf.Scheme):
    promise = "near"
    delivery = "datagram"

    class Options(distkkf.Options):
        sends: tuple[tuple[float, int, tuple[int, ...], int], ...] = ()
        """Each one's time, sender, receivers and payload bytes, in the order of time."""

    class Node(distkkf.Node):
        def talk(self, mailbox):
            for number, (time_ms, sender, receivers, size) in enumerate(self.options.sends):
                if sender == self.me:
                    if time_ms > mailbox.now_ms:
                        yield from mailbox.sleep(time_ms)
                    mailbox.send(receivers, (number.to_bytes(4) * size)[-size:])

        def estimate(self, heard):
            return self.state
