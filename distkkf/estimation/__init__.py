"""The model, the filter, path selection, training and baselines: pure numerics."""
