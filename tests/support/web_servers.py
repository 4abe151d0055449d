"""Applications in gunicorn, uWSGI and uvicorn, on loopback."""

import http.client
import importlib.util
import os
import shutil
import signal
import socket
import subprocess
import sys
import sysconfig
from contextlib import contextmanager, suppress

from tests.support.library import RAN
from tests.support.needs import PROJECT, need
from tests.support.waiting import PATIENCE

_GUNICORN = "gunicorn --bind fd://{fd} --workers {workers} --keep-alive 600 --timeout 600"
SERVERS = {
    "gunicorn": f"{_GUNICORN} --threads {{threads}} {{wsgi}}",
    "gunicorn-preload": f"{_GUNICORN} --threads {{threads}} --preload {{wsgi}}",
    "gunicorn-sync": f"{_GUNICORN} {{wsgi}}",
    "gunicorn-sync-preload": f"{_GUNICORN} --preload {{wsgi}}",
    "gunicorn-gevent": f"{_GUNICORN} --worker-class gevent {{wsgi}}",
    "gunicorn-gevent-preload": f"{_GUNICORN} --worker-class gevent --preload {{wsgi}}",
    "uwsgi": "uwsgi --http-socket fd://{fd} --master --processes {workers} --need-app --home {home} --module {wsgi}",
    "uvicorn": "uvicorn --fd {fd} --workers {workers} --timeout-keep-alive 600 --timeout-worker-healthcheck 600 "
    "--no-access-log --factory {asgi}",
}
COMMANDS = ("gunicorn", "gunicorn-preload", "uvicorn")
"""Those that keep a connection alive, so that a test can stay with one worker."""


@contextmanager
def serving(name, url, folder, *, app="tests.support.library", workers=1, threads=4, **settings):
    """Yields the port. `app` is a module with the factories `wsgi` and `asgi`; each setting is a LIBRARY_ variable."""
    program, arguments = SERVERS[name].split(" ", 1)
    found = shutil.which(program, path=sysconfig.get_path("scripts"))
    need(os.name == "posix" and found and ("gevent" not in name or importlib.util.find_spec("gevent")), name)
    places = {
        "workers": workers,
        "threads": threads,
        "wsgi": f"{app}:wsgi()",
        "asgi": f"{app}:asgi",
        "home": sys.prefix,
    }
    command = [found] if program == "uwsgi" else [sys.executable, "-m", program]
    variables = {f"LIBRARY_{key.upper()}": str(value) for key, value in {"url": url, **settings}.items()}
    # The socket is already listening, so a request simply waits until the server is up.
    with socket.create_server(("127.0.0.1", 0)) as listener, open(folder / "server.log", "w+") as log:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        process = subprocess.Popen(
            [*command, *(part.format(fd=listener.fileno(), **places) for part in arguments.split())],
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
