"""The posterior density of one voxel: likelihoods, prior and constraint."""
