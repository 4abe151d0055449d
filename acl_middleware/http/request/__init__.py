"""The values that rules take from a request."""
