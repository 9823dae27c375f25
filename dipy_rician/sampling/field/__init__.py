"""Fits whose voxels are tied to their neighbours, and so are sampled together."""
