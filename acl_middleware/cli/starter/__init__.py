"""`acl init`: from what an application shows of itself to a first policy."""
