"""Sweeps in chunks: the store, its manifest and the cluster."""
