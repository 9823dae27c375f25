"""Runs a command on several subjects, called a cohort.

subjects.py and pairing.py find each subject's files. agreement.py makes the decisions that scans of
one protocol share, and run.py fits the subjects. tables.py gathers their results, in which
comparable.py allows only one kind of fit. ledger.py writes the tables without losing a user's
edits.
"""
