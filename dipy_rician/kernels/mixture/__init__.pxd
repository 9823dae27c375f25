"""A prior that is a mixture of Gaussians.

The label of the component is sampled along with x. Given its label, a lane has a Gaussian prior,
and every move works as it does for any other.
"""
