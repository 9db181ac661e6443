"""The stages before the search: bad values, units and scales."""
