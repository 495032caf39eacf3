"""Estimates of the risk that remains from a state."""
