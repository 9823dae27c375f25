"""How likely each measurement is to be an outlier. doc/outliers.md has the formulas."""
