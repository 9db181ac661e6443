"""The stage after an inexact search: the last fit, and the tests of its residual."""
