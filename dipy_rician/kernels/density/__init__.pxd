"""The posterior density of one voxel: its likelihoods, its prior and its constraint.

Start with target.pxd, which holds the problem and the data, and posterior.pxd, which evaluates it.
"""
