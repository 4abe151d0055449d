"""Changing the stored data. All of it runs under the store's one write lock."""
