"""A PostgreSQL server that a test may stop, freeze and restart, and a pooler in front of any."""

import os
import random
import shutil
import signal
import socket
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from glob import glob
from pathlib import Path

from sqlalchemy import make_url

from tests.support.needs import need
from tests.support.waiting import PATIENCE, until


@contextmanager
def own_postgres():
    found = [shutil.which("initdb"), *sorted(glob("/usr/lib/postgresql/*/bin/initdb"), reverse=True)]
    programs = [Path(path).resolve().parent for path in found if path]
    need(os.name == "posix" and programs and shutil.which("pgrep"), "PostgreSQL's initdb, and pgrep")
    # Not pytest's folder: PostgreSQL refuses to run as root, and another user could not enter that one.
    with tempfile.TemporaryDirectory(prefix="acl-postgres-", dir="/tmp") as folder:
        server = Postgres(programs[0], Path(folder))
        try:
            server.start()
            yield server
        finally:
            server.stop()


@contextmanager
def pgbouncer(url):
    """The URL of a pooler in transaction mode. All its clients share one server connection."""
    program = shutil.which("pgbouncer") or shutil.which("pgbouncer", path="/usr/sbin")
    need(program, "PgBouncer")
    url, port = make_url(url), _quiet_port()
    settings = [
        "[databases]",
        f"* = host={url.host} port={url.port or 5432}",
        "[pgbouncer]",
        "listen_addr = 127.0.0.1",
        f"listen_port = {port}",
        "unix_socket_dir =",
        "auth_type = trust",
        "auth_file = users",
        "pool_mode = transaction",
        "default_pool_size = 1",
    ]

    def listens():
        assert process.poll() is None, "PgBouncer did not start"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with tempfile.TemporaryDirectory(prefix="acl-pgbouncer-", dir="/tmp") as folder:
        os.chmod(folder, 0o755)
        Path(folder, "users").write_text(f'"{url.username}" "{url.password or ""}"\n')
        Path(folder, "pgbouncer.ini").write_text("\n".join(settings) + "\n")
        user = ["--user", "nobody"] if os.geteuid() == 0 else []
        with subprocess.Popen([program, "--quiet", *user, "pgbouncer.ini"], cwd=folder) as process:
            try:
                until(listens)
                yield url.set(host="127.0.0.1", port=port).render_as_string(hide_password=False)
            finally:
                process.kill()


class Postgres:
    def __init__(self, programs, folder):
        self._programs, self._folder, self._process = programs, folder, None
        self._options = {"cwd": folder, "stdout": subprocess.DEVNULL, "env": {"LC_ALL": "C"}}
        if os.geteuid() == 0:
            import pwd

            user = pwd.getpwnam("nobody")
            os.chown(folder, user.pw_uid, user.pw_gid)
            self._options |= {"user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}
        self.port = _quiet_port()
        self.url = f"postgresql+psycopg://owner@127.0.0.1:{self.port}/postgres"
        arguments = ["-D", "data", "-U", "owner", "-A", "trust", "-E", "UTF8", "--no-sync"]
        subprocess.run([programs / "initdb", *arguments], check=True, timeout=PATIENCE, **self._options)

    def start(self):
        settings = [f"--port={self.port}", "--listen_addresses=127.0.0.1", "--unix_socket_directories=", "--fsync=off"]
        command = [self._programs / "postgres", "-D", "data", "--log_min_messages=panic", *settings]
        self._process = subprocess.Popen(command, **self._options)
        until(self._is_ready)

    def stop(self):
        """As in a crash: no connection is closed politely, and the next start replays the log."""
        if self._process and self._process.poll() is None:
            self.thaw()
            self._process.send_signal(signal.SIGQUIT)
            self._process.wait(PATIENCE)

    def restart_as_standby(self):
        self._process.send_signal(signal.SIGINT)
        self._process.wait(PATIENCE)
        (self._folder / "data/standby.signal").touch()
        self.start()

    def freeze(self):
        """The host still accepts connections and packets, but nothing answers."""
        self._signal_all(signal.SIGSTOP)

    def thaw(self):
        self._signal_all(signal.SIGCONT)

    def _signal_all(self, number):
        self._process.send_signal(number)
        children = subprocess.run(["pgrep", "-P", str(self._process.pid)], capture_output=True).stdout.split()
        for pid in children:
            with suppress(ProcessLookupError):
                os.kill(int(pid), number)

    def _is_ready(self):
        assert self._process.poll() is None, "PostgreSQL did not start"
        command = [self._programs / "pg_isready", "-q", "-h", "127.0.0.1", "-p", str(self.port), "-U", "owner"]
        return subprocess.run(command).returncode == 0


def _quiet_port():
    """Below the range that the system hands out, so that no client takes it while the server is down."""
    while True:
        port = random.SystemRandom().randrange(20_000, 30_000)
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
