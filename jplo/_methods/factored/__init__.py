"""The same idea on X = V V*, with no d × d matrix."""
