"""Approximate message passing: a probability for each entry, and no commitment to a support."""
