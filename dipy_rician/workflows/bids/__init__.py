"""The BIDS App, which reads a BIDS dataset and writes a derivative.

source.py finds the scans and their files, and study.py turns them into the subjects that the
cohort's code fits. participant.py runs the participant level, under the plan and the prior that
study_plan.py and study_prior.py keep for each protocol. group.py runs the group level, which reads
the fits' records and writes the study's tables and report. effects/ tests its --formula.
"""
