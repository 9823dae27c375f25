"""Markov chains for a *field*: voxels that a spatial prior ties to their neighbours.

state.pxd describes the arrays, and sweep.pxd the updates. Python code in sampling/field/ runs the
sweeps, and draws the prior's precisions between them.
"""
