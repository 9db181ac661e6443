"""Other authors' methods, one in each file. `flow.py` has their notation and what they share."""
