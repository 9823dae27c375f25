"""The draws of one voxel, how well they mix, and when there are enough."""
