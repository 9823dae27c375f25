"""The sampling of voxels that are independent of each other, from the mode to the last draw."""
