"""Finding the cause of a poor fit, when its message is read."""
