"""The plots, by what they draw."""
