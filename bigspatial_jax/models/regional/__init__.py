"""A Matérn for each of some given regions."""
