"""The noise of a processed scan, measured against the raw scan that it was made from."""
