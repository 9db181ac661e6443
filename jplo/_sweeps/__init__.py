"""Random problems, the lane scheduler, grids and boundaries."""
