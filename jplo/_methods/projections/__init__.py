"""Projections between the measured moduli and what is known of x, for Fourier-like A."""
