"""State, randomness, errors, limits and small networks."""
