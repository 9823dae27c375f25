"""Tests the terms of --formula in each region and map, from the rows of a study's regions.tsv.

formula.py reads the formula, and variables.py the columns that it names. design.py turns both into
a design matrix, which regression.py has statsmodels fit. analysis.py chooses the scans, and runs
those steps for the whole table. figures.py draws the results, and outputs.py gathers the files, the
methods and the report's section. statsmodels and patsy are imported only when there is a formula.
"""
