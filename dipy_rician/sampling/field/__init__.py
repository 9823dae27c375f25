"""Sampling of a *field*: a fit whose prior ties each voxel to its neighbours.

Regularisation ties their θ, and pooling ties their σ. All voxels are then one Markov chain, in
which a *sweep* updates every voxel and then the spatial prior's precisions. schedule.py runs the
chain of chain.py from burn-in to the end. lattice.py explains how voxels are laid out for the
kernels, and state.py holds their arrays. See "Fields" in doc/samplers.md.
"""
