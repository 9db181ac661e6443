"""The last stage: the expected error, the status, and the other numbers of a `Solution`."""
