"""Many problems at once: the rule for `vmap`, the lane scheduler, and devices."""
