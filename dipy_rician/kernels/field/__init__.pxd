"""Voxels that a prior ties to their neighbours, updated singly or in blocks."""
