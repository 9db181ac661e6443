"""Compiling each stage apart, when it is first needed, and keeping it."""
