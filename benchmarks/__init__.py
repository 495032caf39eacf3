"""Speed and memory, measured beside plain versions. Run with `make bench`."""
