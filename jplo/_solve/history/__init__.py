"""A method's course, step by step."""
