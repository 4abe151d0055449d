"""Object permissions and action rights for every route of a WSGI or ASGI application."""
