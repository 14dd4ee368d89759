"""A private Ray head with the dashboard, for cluster/local.sh."""

import argparse
import os
import shlex
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from oga_ray.service.cluster import privacy

START_SECONDS = 120  # How long a head may take to start. It allows for a cold start on a busy node.


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def _start(
    directory: Path, token: Path, dashboard_port: int, port: int
) -> "subprocess.Popen[bytes]":
    environment = os.environ | privacy.private_environment(directory, token)
    for inherited in ("RAY_ADDRESS", "RAY_AUTH_TOKEN"):
        environment.pop(inherited, None)
    agent_port = free_port()
    command = f"""ray start --head --block --disable-usage-stats --node-ip-address=127.0.0.1
        --port={port} --dashboard-port={dashboard_port} --dashboard-agent-listen-port={agent_port}
        --min-worker-port=0 --max-worker-port=0 --ray-client-server-port={free_port()}""".split()
    log = directory / "start.log"
    with log.open("w") as file:
        head = subprocess.Popen(
            command, env=environment, stdout=file, stderr=file, start_new_session=True
        )
    deadline = time.monotonic() + START_SECONDS
    # The agent runs the jobs.
    while not (is_listening(dashboard_port) and is_listening(agent_port)):
        if head.poll() is not None or time.monotonic() > deadline:
            head.terminate()
            raise SystemExit(f"Ray did not start:\n{log.read_text()}")
        time.sleep(0.2)
    return head


def main() -> int:
    parser = argparse.ArgumentParser(
        prog="cluster/local.sh", description="Start a private Ray head."
    )
    parser.add_argument("--dashboard-port", type=int, default=8265)
    parser.add_argument(
        "--state", type=Path, default=Path(".ray"), help="folder for the token and `env`"
    )
    parser.add_argument(
        "command", nargs=argparse.REMAINDER, help="run this against the head, then stop it"
    )
    arguments = parser.parse_args()
    if is_listening(arguments.dashboard_port):
        parser.exit(
            2, f"port {arguments.dashboard_port} is in use: choose another with --dashboard-port\n"
        )
    state = arguments.state.resolve()
    state.mkdir(mode=0o700, parents=True, exist_ok=True)
    token = state / "token"
    if not token.exists():
        privacy.write_token(token)
    port = free_port()
    dashboard = f"http://127.0.0.1:{arguments.dashboard_port}"
    client = {
        "PATH": os.environ["PATH"],
        "RAY_ADDRESS": f"127.0.0.1:{port}",
        "RAY_API_SERVER_ADDRESS": dashboard,
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN_PATH": str(token),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
    }
    for stop in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(stop, signal.default_int_handler)
    with tempfile.TemporaryDirectory(
        prefix="oga-", dir="/tmp", ignore_cleanup_errors=True
    ) as directory:
        head = _start(Path(directory), token, arguments.dashboard_port, port)
        try:
            (state / "env").write_text(
                "".join(f"export {k}={shlex.quote(v)}\n" for k, v in client.items())
            )
            print(f"Dashboard: {dashboard} (it asks for the token in {token})", flush=True)
            if arguments.command:
                return subprocess.call(arguments.command, env=os.environ | client)
            print(
                f"In another terminal: source {state / 'env'}\nCtrl-C stops the head.", flush=True
            )
            return head.wait()
        except KeyboardInterrupt:
            return 130
        finally:
            (state / "env").unlink(missing_ok=True)
            head.terminate()
            head.wait()


if __name__ == "__main__":
    sys.exit(main())
