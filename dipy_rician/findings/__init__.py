"""What the survey and the verdict have to say, as data, and the one place where it becomes text."""
