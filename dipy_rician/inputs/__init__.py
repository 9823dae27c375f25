"""Readers and checks of what the user gives: the gradient table, the data, the mask and so on.

They produce a `Scheme` (gradients.py) and a `Scan` (scan.py), which the rest of a fit works with.
"""
