"""ADMM, the paper's protocol: in rounds, without rounds, and over datagrams."""

from distkkf.consensus.admm.protocol import Admm

PROTOCOL = Admm
