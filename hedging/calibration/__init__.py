"""Price files, and the markets fitted to them."""
