"""One subject, from its input files to its outputs. `run.fit_subject` shows the steps."""
