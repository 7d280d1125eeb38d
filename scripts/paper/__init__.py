"""The experiments of Section V of the paper. scripts/paper_experiments.py runs them."""
