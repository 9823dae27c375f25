"""Finds corrupted measurements, so that the samplers treat them as missing.

search.py works from slices down to voxels, over the regions that patches.py defines. At each level,
judge.py compares each measurement with what a smooth model (reference.py) predicts from the others.
b0.py adds rules for the b=0 volumes, and restraint.py keeps enough measurements for a fit.
"""
