"""Reading CollectiveAccess's `.conf` files."""
