"""The timed jobs of the study `performance`. Each takes settings, and returns its figures."""
