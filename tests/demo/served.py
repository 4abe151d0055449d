"""The demo, as a production server imports it."""

import os

from demo_app import flask_app, starlette_app
from demo_app.newsroom import Newsroom


def _newsroom():
    newsroom = Newsroom(os.environ["LIBRARY_URL"])
    newsroom.acl.check(None, "display", "article:1")  # so that a preloading server forks with a connection open
    return newsroom


def wsgi():
    return flask_app.create_app(_newsroom())


def asgi():
    return starlette_app.create_app(_newsroom())
