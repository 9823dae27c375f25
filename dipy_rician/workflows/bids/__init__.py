"""A BIDS dataset in, and a derivative out, on the code that fits a cohort."""
