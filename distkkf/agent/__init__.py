"""One node's estimation and consensus, as a state machine with no I/O."""
