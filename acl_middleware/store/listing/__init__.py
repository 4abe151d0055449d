"""Questions about many objects or many users at once."""
