"""The probability that each measurement is an outlier. doc/method.md describes the model."""
