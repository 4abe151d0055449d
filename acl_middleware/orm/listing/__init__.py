"""The clause that filters a model's rows."""
