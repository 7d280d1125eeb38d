"""The MPI backend: agents in real processes. The UDP backend starts and leads its ranks so too."""
