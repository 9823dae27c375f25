"""The ways of sampling one voxel's posterior.

independence.pxd is importance sampling. The other files hold Markov transitions, each of which
leaves the posterior invariant. They run a separate chain in each lane, and `constrained` marks the
lanes that reject a point which breaks the positivity constraint.
"""
