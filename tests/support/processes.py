"""What every server that the tests start needs."""

import os
import random
import shutil
import socket
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

_given = set()


def program(name):
    return shutil.which(name) or shutil.which(name, path="/usr/sbin")


def unprivileged():
    """Options for `subprocess`. Database servers refuse to run as root."""
    if os.geteuid() != 0:
        return {}
    import pwd

    user = pwd.getpwnam("nobody")
    return {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}


@contextmanager
def server_folder():
    """Not pytest's, which another user could not enter."""
    with tempfile.TemporaryDirectory(prefix="acl-server-", dir="/tmp") as folder:
        if owner := unprivileged():
            os.chown(folder, owner["user"], owner["group"])
        yield Path(folder)


def quiet_port():
    """Below the range that the system hands out, so that no client takes it while the server is down."""
    while True:
        port = random.SystemRandom().randrange(20_000, 30_000)
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            if port not in _given:
                _given.add(port)
                return port


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
