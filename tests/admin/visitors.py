"""A client that fills in the pages' own forms, as a browser would."""

import json
from html import unescape
from html.parser import HTMLParser
from re import findall, sub
from urllib.parse import urlencode, urljoin

import flask
import httpx
from starlette.testclient import TestClient

from acl_middleware.acl import checker_of
from acl_middleware.admin.messages import link
from acl_middleware.store import tables


class Page(HTMLParser):
    def __init__(self, visitor, url, response):
        super().__init__()
        self.visitor, self.url = visitor, url
        self.status, self.text, self.headers = response.status_code, response.text, response.headers
        self.forms, self.links, self.tags, self.buttons = [], [], set(), {}
        self.feed(self.text)

    def handle_starttag(self, tag, pairs):
        attributes = dict(pairs)
        self.tags.add(tag)
        if tag == "a":
            self.links.append(attributes["href"])
        elif tag == "form":
            self.forms.append({"action": attributes["action"], "fields": {}, "cells": {}, "chosen": []})
        elif tag == "input" and attributes.get("type") == "checkbox":
            self.forms[-1]["fields"][attributes["name"]] = "on" if "checked" in attributes else ""
        elif tag == "input" and attributes["name"] == "cell":
            self.forms[-1]["fields"].setdefault("cell", []).append(attributes["value"])
        elif tag == "input":
            self.forms[-1]["fields"][attributes["name"]] = attributes.get("value", "")
        elif tag == "button" and "name" in attributes:
            self.buttons[attributes["aria-label"]] = self.forms[-1], {attributes["name"]: attributes["value"]}
        elif tag == "option" and "class" in attributes and attributes["value"]:
            row, column, *_, effect = json.loads(attributes["value"])
            self.forms[-1]["cells"][row, column, effect] = attributes["value"]
            self.forms[-1]["chosen"] += [attributes["value"]] if "selected" in attributes else []

    @property
    def problem(self):
        return unescape("".join(findall(r'role="alert">(?:<strong>.*?</strong> )?(.*?)</p>', self.text)))

    @property
    def words(self):
        """The text of the main part, as one line."""
        main = self.text.partition("<main")[2].partition("</main>")[0].partition(">")[2]
        return " ".join(unescape(sub("<[^>]*>", " ", sub("</?(bdi|strong)[^>]*>", "", main))).split())

    @property
    def matrix(self):
        return next(form for form in self.forms if form["cells"])

    @property
    def rows(self):
        return list(dict.fromkeys(row for row, _, _ in self.matrix["cells"] if row))

    @property
    def token(self):
        return next(form["fields"]["token"] for form in self.forms if "token" in form["fields"])

    def save(self, *changes, **fields):
        """Each change is a row, a column and an effect. A row that the matrix lacks is typed into the new one."""
        cells = list(self.matrix["chosen"])
        for row, column, effect in changes:
            if row not in self.rows:
                fields["row"], row = row, ""
            cells.append(self.matrix["cells"][row, column, effect])
        return self._send(self.matrix, {"cell": cells, **fields})

    def submit(self, do=None, **fields):
        """Send the form that has these fields."""
        forms = (f for f in self.forms if fields.keys() | {"token"} <= f["fields"].keys())
        return self._send(next(f for f in forms if f["fields"].get("do") == do), fields)

    def press(self, label):
        return self._send(*self.buttons[label])

    def follow(self, text):
        (address,) = findall(rf'<a href="([^"]*)"[^>]*>{text}', self.text)
        return self.visitor.get(urljoin(self.url, unescape(address)))

    def _send(self, form, fields):
        return self.visitor.post(urljoin(self.url, form["action"]), form["fields"] | fields)


class Visitor:
    """Confirms whatever the pages ask, unless `careful`."""

    def __init__(self, client, user):
        self.client, self.careful = client, False
        self.headers = {"x-user": user} if user else {}

    def open(self, page="", /, **query):
        return self.get(urljoin("/acl/", link(page, **query)))

    def get(self, url):
        return Page(self, url, self.client.get(url, headers=self.headers, follow_redirects=False))

    def post(self, url, fields, **headers):
        headers = {"content-type": "application/x-www-form-urlencoded", **self.headers, **headers}
        response = self.client.post(url, content=urlencode(fields, True), headers=headers, follow_redirects=False)
        if response.status_code == 303 and not response.headers["location"].startswith("/"):
            return self.get(urljoin(url, response.headers["location"]))
        page = Page(self, url, response)
        return page.press("Confirm") if "Confirm" in page.buttons and not self.careful else page


def client_of(app, base_url="http://testserver"):
    if isinstance(app, flask.Flask):
        return httpx.Client(transport=httpx.WSGITransport(app), base_url=base_url)
    return TestClient(app, base_url=base_url)


def stored(acl):
    """All that a write could change."""
    kept = (table for table in tables.metadata.sorted_tables if table not in (tables.state, tables.log))
    database = checker_of(acl).store.database
    return {table.name: set(map(tuple, database.fetch(table.select(), {}, None))) for table in kept}
