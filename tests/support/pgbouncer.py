"""PgBouncer in transaction mode, in front of a PostgreSQL database."""

import subprocess
from contextlib import contextmanager

from sqlalchemy import make_url

from tests.support.needs import need
from tests.support.processes import listens, program, quiet_port, server_folder, unprivileged
from tests.support.waiting import until

_SETTINGS = """\
[databases]
* = host={url.host} port={server_port}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = trust
auth_file = users
pool_mode = transaction
default_pool_size = {size}
max_client_conn = 300
server_round_robin = 1
"""


@contextmanager
def pgbouncer(direct_url, size=1):
    """Yields the pooled URL. Its `size` server connections are taken in turn, so clients are sure to share them."""
    need(program("pgbouncer"), "PgBouncer")
    url, port = make_url(direct_url), quiet_port()
    with server_folder() as folder:
        settings = _SETTINGS.format(url=url, server_port=url.port or 5432, port=port, size=size)
        (folder / "pgbouncer.ini").write_text(settings)
        (folder / "users").write_text(f'"{url.username}" "{url.password or ""}"\n')
        command = [program("pgbouncer"), "--quiet", "pgbouncer.ini"]
        with subprocess.Popen(command, cwd=folder, **unprivileged()) as process:
            try:
                until(lambda: listens(port) or process.poll() is not None)
                assert process.poll() is None, "PgBouncer did not start"
                yield url.set(host="127.0.0.1", port=port).render_as_string(hide_password=False)
            finally:
                process.kill()
