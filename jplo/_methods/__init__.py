"""The methods, each on the one protocol, and the refinement that they share."""
