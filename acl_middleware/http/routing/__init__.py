"""Which rule decides a request: the route map, `@guard`, and the application's routes."""
