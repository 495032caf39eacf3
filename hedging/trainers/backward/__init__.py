"""The trainers that sweep once from expiry to today."""
