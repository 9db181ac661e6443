"""Reading problems from files, and writing answers."""
