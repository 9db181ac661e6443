"""From the arguments of `solve` to one checked pytree."""
