"""How a measurement arises from the field: a file for each family."""
