"""One training algorithm a file."""
