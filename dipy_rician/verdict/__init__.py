"""Whether to trust a fit: what the survey left, and the checks that need the posterior."""
