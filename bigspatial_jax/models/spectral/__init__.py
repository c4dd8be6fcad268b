"""A Matérn in further, learned dimensions."""
