"""`python -m demo_app flask` or `python -m demo_app starlette`."""

import os
import signal
import socket
import sys
from contextlib import closing, suppress
from tempfile import TemporaryDirectory

import click
import uvicorn
from sqlalchemy.exc import SQLAlchemyError
from werkzeug.serving import make_server

from acl_middleware import ACLError
from demo_app import flask_app, starlette_app
from demo_app.newsroom import Newsroom
from demo_app.seed import seed

HOST = "127.0.0.1"  # anyone can sign in as anyone, so the demo stays on loopback
PORTS = {"flask": 8000, "starlette": 8001}

WELCOME = """\
The newsroom is at {url} and its admin pages at {url}/acl (pick Morgan or Sam first).

Or try it from another terminal:
  curl {url}/api/articles/1                                # a visitor reads a published article
  curl {url}/api/articles/10                               # but not a draft: 404
  curl {url}/api/articles/10 -b demo_user=wanda            # its writer does
  curl {url}/api/articles/10 -b demo_user=wanda -X DELETE  # but may not delete it: 403

Press Ctrl+C to stop."""


@click.command()
@click.argument("framework", type=click.Choice(list(PORTS)), default="flask")
@click.option("--port", type=click.IntRange(0, 65535), help="8000 for Flask and 8001 for Starlette; 0 takes any.")
@click.option("--database", metavar="URL", help="Keep the data here. By default, each run starts afresh.")
def main(framework: str, port: int | None, database: str | None) -> None:
    """Serve the newsroom demo on loopback."""
    with (
        suppress(KeyboardInterrupt),
        _listen(PORTS[framework] if port is None else port) as listener,
        TemporaryDirectory(prefix="newsroom-") as folder,
        closing(_open(database or f"sqlite:///{folder}/newsroom.db")) as newsroom,
    ):
        click.echo(WELCOME.format(url=f"http://{HOST}:{listener.getsockname()[1]}"))
        if framework == "flask":
            make_server(HOST, 0, flask_app.create_app(newsroom), threaded=True, fd=listener.fileno()).serve_forever()
        else:
            uvicorn.Server(uvicorn.Config(starlette_app.create_app(newsroom))).run([listener])


def _listen(port: int) -> socket.socket:
    try:
        return socket.create_server((HOST, port))
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        advice = 'Choose another with --port, as in: make demo ARGS="--port 8080"'
        raise click.ClickException(f"Cannot listen on port {port}: {reason}. {advice}") from None


def _open(database_url: str) -> Newsroom:
    try:
        seed(newsroom := Newsroom(database_url))
    except (SQLAlchemyError, ACLError, ImportError) as error:
        raise click.ClickException(f"Cannot open the database: {error}") from None
    return newsroom


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())  # so that the temporary database is removed
    main()
