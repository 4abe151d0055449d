"""Declarations: reading and validating a policy."""
