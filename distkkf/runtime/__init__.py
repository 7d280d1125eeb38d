"""The drivers that run agents: on SimPy, on MPI ranks, and on UDP sockets."""
