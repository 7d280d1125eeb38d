"""Estimates from the user's own measurements, call after call: `Estimator` and its state.

Start with advance.py, which is one call. It has intake.py sort the measurements into slots, takes
those through the filter, has training.py fit the model when that is due, and collects the results
in output.py. stream.py is what one call leaves to the next, and state_file.py stores that.
"""
