"""One Matérn everywhere: the default, and what the other models build on."""
