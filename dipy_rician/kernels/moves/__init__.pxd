"""Markov transitions of one voxel. Each leaves its posterior invariant."""
