"""The application's models and sessions."""
