"""Drivers that feed the kernels and gather their draws. Not public."""
