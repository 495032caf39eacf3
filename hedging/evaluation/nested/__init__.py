"""A frozen policy's dynamic risk, by simulation."""
