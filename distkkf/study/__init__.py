"""The observer, results, sweeps and the report: the only layer that sees everything."""
