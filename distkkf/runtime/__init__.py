"""The drivers that run agents: SimPy for simulated links, MPI for real processes."""
