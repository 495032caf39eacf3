"""Stressed states and inner shocks."""
