"""Asking: fetch the facts, run the hooks, and call the engine."""
