"""The SimPy backend: all agents in one process, on simulated links and a simulated clock."""
