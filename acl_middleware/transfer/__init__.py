"""Moving stored data out to a file, and in from one."""
