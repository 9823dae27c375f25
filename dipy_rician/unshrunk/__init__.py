"""Unshrunk maps, from which the prior's shrinkage is removed so that they can be averaged.

A posterior mean is shrunk towards the prior, and that bias does not average out over a region.
step.py takes one step from it towards the maximum of the likelihood, and maps.py carries any map
along that step. local_prior.py uses the same step before sampling, to let a learned prior follow
the scan. doc/method.md derives both.
"""
