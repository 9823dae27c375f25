"""The learned prior, a mixture of Gaussians, and approximations of the posterior under it.

The *label*, which says from which component a voxel comes, is sampled along with x. Given its
label, a lane has a Gaussian prior, so every move works as it does without a mixture. A component's
*evidence* is the marginal likelihood of the voxel's data under it, times its weight.
"""
