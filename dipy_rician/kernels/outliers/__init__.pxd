"""How likely each measurement is to be an outlier. doc/method.md has the formulas."""
