"""Noise models, and what a scan shows of its noise.

model.py defines the distributions, and choice.py chooses among them from what the other files
measure. The *floor* is the mean magnitude where there is no signal. The *scatter* is the standard
deviation of measurements about their smooth signal.
"""
