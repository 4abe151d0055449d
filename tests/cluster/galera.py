"""Three MariaDB Galera nodes on loopback."""

import os
import signal
import subprocess
from contextlib import ExitStack, contextmanager, suppress
from glob import glob

from sqlalchemy import NullPool, create_engine
from sqlalchemy.exc import DBAPIError

from tests.support.needs import need
from tests.support.processes import program, quiet_port, server_folder, unprivileged
from tests.support.waiting import PATIENCE, until

_SMALL = ["--innodb-log-file-size=8M", "--innodb-buffer-pool-size=32M", "--innodb-flush-method=nosync"]
# Without flow control a node may lag freely, and a loaded machine must not get one thrown out.
_PROVIDER = (
    "gcache.size=16M; gcs.fc_limit=100000; evs.suspect_timeout=PT15S; evs.inactive_timeout=PT30S; "
    "repl.causal_read_timeout=PT120S"
)


@contextmanager
def galera_cluster():
    libraries = glob("/usr/lib*/galera*/libgalera_smm.so")
    need(libraries and program("mariadbd") and program("rsync"), "MariaDB's server programs, Galera and rsync")
    with server_folder() as folder, ExitStack() as stack:
        options = {"cwd": folder, "check": True, "timeout": PATIENCE, "stdout": subprocess.DEVNULL, **unprivileged()}
        install = [program("mariadb-install-db"), "--no-defaults", "--auth-root-authentication-method=normal"]
        subprocess.run([*install, f"--datadir={folder}/empty", "--skip-test-db", *_SMALL], **options)
        nodes = []
        for number in range(3):
            subprocess.run(["cp", "-r", "empty", f"node{number}"], **options)
            nodes.append(Node(folder / f"node{number}", libraries[0], nodes))
            stack.callback(nodes[-1].kill)
            until(nodes[-1].is_synced)
        nodes[0].run("CREATE DATABASE ballast", "CREATE TABLE ballast.rows_ (id SERIAL PRIMARY KEY)")
        yield nodes


class Node:
    def __init__(self, folder, library, others):
        self.port, self.group_port, self._log = quiet_port(), quiet_port(), folder / "node.log"
        addresses = f"gmcast.listen_addr=tcp://127.0.0.1:{self.group_port}; ist.recv_addr=127.0.0.1:{quiet_port()}"
        settings = {
            "datadir": folder,
            "socket": folder / "socket",
            "log-error": self._log,
            "bind-address": "127.0.0.1",
            "port": self.port,
            "binlog-format": "ROW",
            "innodb-autoinc-lock-mode": 2,
            "innodb-flush-log-at-trx-commit": 0,
            "wsrep-on": "ON",
            "wsrep-provider": library,
            "wsrep-provider-options": f"{addresses}; {_PROVIDER}",
            "wsrep-node-address": f"127.0.0.1:{self.group_port}",
            "wsrep-cluster-name": folder.parent.name,
            "wsrep-cluster-address": "gcomm://" + ",".join(f"127.0.0.1:{node.group_port}" for node in others),
            "wsrep-sst-method": "rsync",
            "wsrep-sst-receive-address": f"127.0.0.1:{quiet_port()}",
        }
        command = [program("mariadbd"), "--no-defaults", *_SMALL, *(f"--{k}={v}" for k, v in settings.items())]
        self._process = subprocess.Popen(
            command,
            cwd=folder,
            env={"PATH": "/usr/sbin:/usr/bin:/sbin:/bin"},
            stderr=subprocess.DEVNULL,
            start_new_session=True,
            **unprivileged(),
        )

    def url(self, database=""):
        return f"mariadb+pymysql://root@127.0.0.1:{self.port}/{database}"

    def connect(self):
        return create_engine(self.url(), poolclass=NullPool, isolation_level="AUTOCOMMIT").connect()

    def run(self, *statements):
        with self.connect() as connection:
            for statement in statements:
                connection.exec_driver_sql(statement)

    def catch_up(self):
        self.run("SET wsrep_sync_wait = 1", "SELECT 1")

    @contextmanager
    def lagging(self, other):
        """It applies nothing that the others commit: a row for a locked table is first in its queue."""
        self.catch_up()
        with self.connect() as connection:
            connection.exec_driver_sql("FLUSH TABLES ballast.rows_ FOR EXPORT")
            other.run("INSERT INTO ballast.rows_ VALUES ()")
            yield

    @contextmanager
    def cut_off(self):
        """It hears no other node, and its clients can still reach it."""
        self.run("SET GLOBAL wsrep_provider_options = 'gmcast.isolate=1'")
        try:
            until(lambda: not self.is_synced())
            yield
        finally:
            self.run("SET GLOBAL wsrep_provider_options = 'gmcast.isolate=0'")
        until(self.is_synced)

    def is_synced(self):
        assert self._process.poll() is None, self._log.read_text()[-3000:]
        with suppress(DBAPIError), self.connect() as connection:
            return connection.exec_driver_sql("SHOW STATUS LIKE 'wsrep_local_state_comment'").one()[1] == "Synced"

    def kill(self):
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
