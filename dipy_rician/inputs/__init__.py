"""What the user gives: the gradient table, the scan and the options, checked."""
