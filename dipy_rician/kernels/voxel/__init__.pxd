"""Independent voxels: where a chain starts, and which moves it takes."""
