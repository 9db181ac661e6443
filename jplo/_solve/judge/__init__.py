"""The last stage: standard errors, the status, and the numbers of a `Solution`."""
