"""Random problems, the lane scheduler and grids; beside them the run store and the cluster."""
