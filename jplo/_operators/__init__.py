"""Linear maps, one file a kind, each with what it knows of itself."""
