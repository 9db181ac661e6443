"""The measurements behind the docs. Run one as `python -m experiments.NAME`."""
