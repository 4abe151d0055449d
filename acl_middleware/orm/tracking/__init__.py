"""Keeping the store in step with the application's sessions."""
