"""Signal models, which say how the signal depends on a voxel's parameters, and their maps.

signal_model.py defines the terms that are used throughout: θ, coefficients, parameters and Z.
"""
