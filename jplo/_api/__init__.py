"""The functions that users call on a problem: they check its arguments, and choose its method."""
