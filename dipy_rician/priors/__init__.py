"""The priors, which say what is assumed of a voxel before its data are seen.

weak.py holds the fixed priors of one voxel, and spatial.py the prior that couples neighbours. The
other files make up the learned prior, a mixture of Gaussians that is fitted to a scan.
"""
