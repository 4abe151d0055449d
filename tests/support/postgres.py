"""A PostgreSQL server that a test may stop, freeze and restart."""

import os
import shutil
import signal
import subprocess
from contextlib import contextmanager, suppress
from glob import glob
from pathlib import Path

from tests.support.needs import need
from tests.support.processes import quiet_port, server_folder, unprivileged
from tests.support.waiting import PATIENCE, until


@contextmanager
def own_postgres(standby_of=None):
    found = [shutil.which("initdb"), *sorted(glob("/usr/lib/postgresql/*/bin/initdb"), reverse=True)]
    programs = [Path(path).resolve().parent for path in found if path]
    need(os.name == "posix" and programs and shutil.which("pgrep"), "PostgreSQL's initdb, and pgrep")
    with server_folder() as folder:
        server = Postgres(programs[0], folder, standby_of)
        try:
            server.start()
            yield server
        finally:
            server.stop()


class Postgres:
    def __init__(self, programs, folder, primary):
        self._programs, self._folder, self._process = programs, folder, None
        self._options = {"cwd": folder, "stdout": subprocess.DEVNULL, "env": {"LC_ALL": "C"}, **unprivileged()}
        self.port = quiet_port()
        self.url = f"postgresql+psycopg://owner@127.0.0.1:{self.port}/postgres"
        if primary:
            source = ["-h", "127.0.0.1", "-p", str(primary.port)]
            command = [programs / "pg_basebackup", *source, "--write-recovery-conf", "--checkpoint=fast"]
        else:
            command = [programs / "initdb", "-A", "trust", "-E", "UTF8"]
        command += ["-D", "data", "-U", "owner", "--no-sync"]
        subprocess.run(command, check=True, timeout=PATIENCE, **self._options)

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
