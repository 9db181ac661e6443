"""Random problems, grids and boundaries."""
