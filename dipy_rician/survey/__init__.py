"""Looking at a scan before it is sampled: a pilot fit, and then a file for each decision."""
