"""What the mean is made of: a file for each kind of term."""
