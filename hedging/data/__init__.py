"""Price and rate files."""
