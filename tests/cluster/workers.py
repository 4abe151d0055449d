"""Application processes, each with a database URL of its own."""

from contextlib import ExitStack, closing, contextmanager

from tests.support.web_servers import Client, serving


@contextmanager
def a_worker_for_each(urls, tmp_path):
    """Yields a client of each. WSGI and ASGI workers take turns."""
    with ExitStack() as stack:
        clients = []
        for number, url in enumerate(urls):
            (folder := tmp_path / str(number)).mkdir()
            port = stack.enter_context(serving(("gunicorn", "uvicorn")[number % 2], url, folder))
            clients.append(stack.enter_context(closing(Client(port))))
        yield clients
