"""Reaching a database: engines, our own pool, deadlines, dialects, and running sync or async."""
