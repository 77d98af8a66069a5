"""The real command, on a free port."""

import subprocess
from contextlib import contextmanager

from tests.lab.networks import ETXLAB


@contextmanager
def workbench(*arguments, port=0):
    """Yields the page's address. The server must stop cleanly, with no fault to report."""
    argv = [*ETXLAB, "ui", "--no-browser", "--port", str(port), *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(argv, **pipes) as server:
        try:
            url = server.stdout.readline().strip()
            assert url, server.stderr.read()
            yield url
        finally:
            server.terminate()
        assert server.stderr.read().splitlines()[1:] == []
    assert server.returncode == 0
