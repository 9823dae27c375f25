"""Whether to trust a fit: one file for each kind of finding, and the verdict."""
