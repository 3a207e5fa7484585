"""Real processes for the tests, on the loopback address."""

import contextlib
import os
import socket
import subprocess
import sys
import time


def loopback():
    """An environment in which processes meet on a free port of this machine."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    own = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": "lo"}
    return os.environ | own | {"OMP_NUM_THREADS": "1"}


@contextlib.contextmanager
def workers(count, *arguments):
    """Python with these arguments, started as torchrun would start it, but with no supervisor."""
    shared = loopback() | {"WORLD_SIZE": str(count)}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    started = [
        subprocess.Popen(
            [sys.executable, *map(str, arguments)],
            env=shared | {"RANK": str(rank), "LOCAL_RANK": str(rank)},
            **pipes,
        )
        for rank in range(count)
    ]
    try:
        yield started
    finally:
        for process in started:
            process.kill()
            process.communicate()


def succeed(started):
    for process in started:
        _, errors = process.communicate(timeout=600)
        assert process.returncode == 0, errors


def torchrun(count, *arguments):
    environment = loopback()
    place = ["--master-addr=127.0.0.1", f"--master-port={environment['MASTER_PORT']}"]
    command = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={count}", *place]
    return subprocess.run(
        [*command, *arguments], env=environment, capture_output=True, text=True, timeout=600
    )


def wait_for(path, process):
    while not path.exists():
        assert process.poll() is None, process.communicate()[1]
        time.sleep(0.01)
