"""The HTML reports: page.py gathers the values, and the files in templates/ lay them out."""
