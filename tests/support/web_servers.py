"""The library's apps in gunicorn and uvicorn, on loopback."""

import http.client
import importlib.util
import os
import signal
import socket
import subprocess
import sys
from contextlib import contextmanager, suppress

from tests.support.library import RAN
from tests.support.needs import PROJECT, need
from tests.support.waiting import PATIENCE

_GUNICORN = "gunicorn --bind fd://{fd} --workers {workers} --threads {threads} --keep-alive 600 --timeout 600"
COMMANDS = {
    "gunicorn": f"{_GUNICORN} tests.support.library:wsgi()",
    "gunicorn-preload": f"{_GUNICORN} --preload tests.support.library:wsgi()",
    "uvicorn": "uvicorn --fd {fd} --workers {workers} --timeout-keep-alive 600 --timeout-worker-healthcheck 600 "
    "--no-access-log --factory tests.support.library:asgi",
}


@contextmanager
def serving(name, url, folder, *, workers=1, threads=4, **settings):
    """Yields the port. Each setting reaches the app as a LIBRARY_ variable."""
    command = COMMANDS[name]
    need(os.name == "posix" and importlib.util.find_spec(command.split()[0]), name)
    variables = {f"LIBRARY_{key.upper()}": str(value) for key, value in {"url": url, **settings}.items()}
    # The socket is already listening, so a request simply waits until the server is up.
    with socket.create_server(("127.0.0.1", 0)) as listener, open(folder / "server.log", "w+") as log:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        process = subprocess.Popen(
            [sys.executable, "-m", *command.format(fd=listener.fileno(), workers=workers, threads=threads).split()],
            cwd=PROJECT,
            env={**os.environ, **variables, "HOME": str(folder), "XDG_RUNTIME_DIR": str(folder)},
            pass_fds=[listener.fileno()],
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        try:
            yield listener.getsockname()[1]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            log.seek(0)
            print(log.read()[-5000:])  # pytest shows it if the test failed


class Client:
    """One connection, which stays with the worker that accepted it."""

    def __init__(self, port):
        self.connection = http.client.HTTPConnection("127.0.0.1", port, timeout=PATIENCE)

    def close(self):
        self.connection.close()

    def send(self, path, user="bob", body=None):
        self.connection.request("GET" if body is None else "POST", path, body, {"x-user": user})
        return self

    def receive(self):
        response = self.connection.getresponse()
        return response.status, response.read().decode()

    def status(self):
        """Of a request to a document, whose handler must have run if and only if the status is 200."""
        status, text = self.receive()
        assert (text == RAN) == (status == 200), (status, text)
        return status

    def worker(self):
        status, text = self.send("/health").receive()
        assert status == 200
        return int(text)
