"""The Python interface: the functions that start runs, and what they return."""
