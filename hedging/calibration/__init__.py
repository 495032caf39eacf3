"""Likelihoods, and the markets fitted by them."""
