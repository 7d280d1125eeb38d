"""One module a protocol. A module's name is the scenario's, and `PROTOCOL` is its class."""
