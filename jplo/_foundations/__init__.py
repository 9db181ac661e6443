"""Control flow, numerics, proximal maps, `Problem`, `Solution` and metrics."""
