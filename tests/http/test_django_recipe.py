"""The `identify` that the docs give for Django, with real sessions. It has a process to itself for its settings."""

import subprocess
import sys

from tests.support.needs import PROJECT
from tests.test_docs import blocks_of

SET_UP = """
import django
from django.conf import settings
from django.core.management import call_command
from django.http import HttpResponse
from django.urls import path
from acl_middleware import WSGIMiddleware
from acl_middleware.testing import memory_acl

def view(request):
    from django.contrib.auth.models import Group
    Group.objects.get_or_create(name="before")
    user = request.META["acl.principal"].user
    Group.objects.get_or_create(name="after")
    return HttpResponse(user)

urlpatterns = [path("me", view), path("open", view)]
settings.configure(
    ROOT_URLCONF=__name__, ALLOWED_HOSTS=["*"], SECRET_KEY="test",
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "django.contrib.sessions"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": "site.db", "ATOMIC_REQUESTS": True}},
)
django.setup()
call_command("migrate", verbosity=0)
acl = memory_acl({"routes": {"GET /me": "authenticated", "GET /open": "public"}})
"""

USE = """
import django.test
import werkzeug.test
from django.contrib.auth.models import User
from django.db import connection

signed_in = django.test.Client()
signed_in.force_login(User.objects.create(username="alice"))
client = werkzeug.test.Client(application)
client.set_cookie("sessionid", signed_in.cookies["sessionid"].value)

assert client.get("/unmapped").status_code == 403  # Django never sees it, so the connection stays open.
connection.connection.close()
assert client.get("/me").text == "user:1"
assert client.get("/open").text == "user:1"
"""


def test_it_survives_a_dropped_connection_and_leaves_a_views_transaction_alone(tmp_path):
    (recipe,) = (b.code for b in blocks_of(PROJECT / "docs" / "other-frameworks.md") if "def identify" in b.code)
    command = [sys.executable, "-c", SET_UP + recipe + USE]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=180)
    assert result.returncode == 0, result.stderr
