"""Facts from the application's rows: the rules that give roles, and how a check reads them."""
