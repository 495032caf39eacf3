"""Configs, run folders and tracking."""
