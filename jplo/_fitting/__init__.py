"""Sparse Gauss–Newton fits, and the evidence that a fit is the signal."""
