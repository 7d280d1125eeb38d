"""How messages get from agent to agent: framing, encodings, reliable delivery, membership.

`Node.talk` sends through its `Mailbox`, which tags the message. If messages are acknowledged, it
then passes `Membership` and a `Channel`. `Host.launch` counts it, `PacketFaults` decides whether a
link loses it, and the driver carries it.
"""
