"""The stage after an inexact search: the final fit, and the tests of its residual."""
