"""Topologies, routes and delay traces."""
