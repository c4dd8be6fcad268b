"""The moves of a tree and of its regions' parameters, and the kernel that judges them."""
