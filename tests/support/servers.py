"""Real servers on loopback, each with the URL of an empty remote on it."""

import contextlib
import glob
import os
import shutil
import socket
import socketserver
import subprocess
import sys
import tempfile
import threading
import time
import urllib.parse
import urllib.request
from pathlib import Path

PASSWORD = "pa55-w0rd"
S3_VARIABLES = {"AWS_ACCESS_KEY_ID": "id", "AWS_SECRET_ACCESS_KEY": PASSWORD, "AWS_EC2_METADATA_DISABLED": "true"}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@contextlib.contextmanager
def serving(command, is_ready, log=subprocess.DEVNULL, **options):
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, **options) as server:
        try:
            deadline = time.monotonic() + 60
            while not is_ready():
                assert server.poll() is None and time.monotonic() < deadline, f"{command} does not start"
                time.sleep(0.05)
            yield
        finally:
            server.terminate()


def listens(port):
    with socket.socket() as client:
        return client.connect_ex(("127.0.0.1", port)) == 0


@contextlib.contextmanager
def s3(log=subprocess.DEVNULL):
    """moto writes a line to the log for each request."""
    port = free_port()
    with serving([sys.executable, "-m", "moto.server", "-H127.0.0.1", f"-p{port}"], lambda: listens(port), log):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        direct.open(urllib.request.Request(f"http://127.0.0.1:{port}/bucket", method="PUT")).close()
        yield f"s3://bucket/cache?endpoint_url=http://127.0.0.1:{port}"


def postgres_folder():
    """Debian keeps the server's programs off PATH."""
    found = max(glob.glob("/usr/lib/postgresql/*/bin/initdb"), default="") or shutil.which("initdb")
    return found and os.path.dirname(os.path.realpath(found))


@contextlib.contextmanager
def postgres(log=subprocess.DEVNULL, login="scram-sha-256"):
    """It writes a line to the log for each statement."""
    programs, port = postgres_folder(), free_port()
    with tempfile.TemporaryDirectory() as folder:
        options = {"cwd": folder, "user": "nobody" if os.geteuid() == 0 else None}  # It refuses to run as root.
        os.chmod(folder, 0o777)
        with open(f"{folder}/password", "w") as file:
            file.write(PASSWORD)
        make = [f"{programs}/initdb", "-Ddata", "-Uteam", f"-A{login}", "--pwfile=password", "-N", "-EUTF8"]
        subprocess.run(make, check=True, stdout=subprocess.DEVNULL, **options)
        ask = [f"{programs}/pg_isready", "-q", "-h127.0.0.1", f"-p{port}"]
        start = [f"{programs}/postgres", "-Ddata", "-h127.0.0.1", f"-p{port}", "-k", "", "-F", "-clog_statement=all"]
        with serving(start, lambda: subprocess.run(ask).returncode == 0, log, **options):
            yield f"postgresql://team:{PASSWORD}@127.0.0.1:{port}/postgres"


def pgbouncer_program():
    return shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")


@contextlib.contextmanager
def pgbouncer(url):
    """In transaction mode, before the server at this URL. Its sessions take turns."""
    port, behind = free_port(), urllib.parse.urlsplit(url)
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        Path(folder, "users").write_text(f'"team" "{PASSWORD}"\n')
        Path(folder, "pooler.ini").write_text(
            f"[databases]\npostgres = host=127.0.0.1 port={behind.port}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            "auth_type = scram-sha-256\nauth_file = users\npool_mode = transaction\nserver_round_robin = 1\n"
        )
        options = {"cwd": folder, "user": "nobody" if os.geteuid() == 0 else None}
        with serving([pgbouncer_program(), "pooler.ini"], lambda: listens(port), **options):
            yield url.replace(f":{behind.port}/", f":{port}/")


@contextlib.contextmanager
def slow_line(port, bytes_per_second):
    """Gives a port that leads to this one."""

    def relay(source, target):
        with contextlib.suppress(OSError):
            while chunk := source.recv(1 << 16):
                target.sendall(chunk)
                time.sleep(len(chunk) / bytes_per_second)
            target.shutdown(socket.SHUT_WR)

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            with socket.create_connection(("127.0.0.1", port)) as behind:
                back = threading.Thread(target=relay, args=(behind, self.request), daemon=True)
                back.start()
                relay(self.request, behind)
                back.join()

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads = True
        server.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


@contextlib.contextmanager
def mariadb():
    """Gives the port. `root` needs no password."""
    port = free_port()
    with tempfile.TemporaryDirectory() as folder:
        common = ["--no-defaults", f"--datadir={folder}/data", *(["--user=root"] if os.geteuid() == 0 else [])]
        make = ["mariadb-install-db", *common, "--auth-root-authentication-method=normal", "--skip-test-db"]
        subprocess.run(make, check=True, stdout=subprocess.DEVNULL)
        program = shutil.which("mariadbd", path=f"{os.environ['PATH']}:/usr/sbin")
        start = [program, *common, f"--port={port}", "--bind-address=127.0.0.1", f"--socket={folder}/socket"]
        with serving(start, lambda: listens(port)):
            yield port
