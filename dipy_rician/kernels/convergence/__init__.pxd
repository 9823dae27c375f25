"""The stored draws of one voxel, their diagnostics, and the rule for when to stop sampling."""
