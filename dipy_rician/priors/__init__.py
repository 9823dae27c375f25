"""What is assumed of the tissue before its voxels are seen."""
