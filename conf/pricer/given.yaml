# For a path contract that you have a price for.
kind: given
premium: ???
