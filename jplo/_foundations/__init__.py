"""Operators, proximal maps, problems, solutions and metrics. Arrays only."""
