"""The control socket's file: who may use it, and whose it is."""

import fcntl
import os
import socket
import stat
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from etxd.errors import UserError

SOCKET_MODE = 0o660  # the daemon's user and group, and root
BACKLOG = 256
LOCK_TRIES = 50
LOCK_RETRY_S = 0.02
_MAX_ADDRESS_BYTES = 107  # sun_path, less its final zero


@contextmanager
def address_of(path: Path) -> Iterator[str]:
    """A name for `path` that fits in a socket address, however deep its folder is."""
    if len(os.fsencode(path)) <= _MAX_ADDRESS_BYTES:
        yield str(path)
        return
    folder = os.open(path.parent, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)


@contextmanager
def listening_at(path: Path) -> Iterator[socket.socket]:
    with socket.socket(socket.AF_UNIX) as server:
        try:
            inode = _claim(server, path)
        except OSError as error:
            raise UserError(
                f"cannot make the control socket {path}: {error.strerror or error}; "
                "run as root, or give --control a path that you may write to"
            ) from None
        try:
            yield server
        finally:
            with suppress(OSError):
                if path.lstat().st_ino == inode:  # or else it is a later daemon's
                    path.unlink()


def _claim(server: socket.socket, path: Path) -> int:
    path.parent.mkdir(mode=0o755, parents=True, exist_ok=True)
    with ExitStack() as stack:
        address = stack.enter_context(address_of(path))
        folder = os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY)
        stack.callback(os.close, folder)
        # Keeps two daemons that start together from each taking the other's socket for stale. Any
        # user can hold this lock, so it is never waited for long.
        _try_lock(folder)
        _remove_if_stale(path, address)
        server.bind(address)
        path.chmod(SOCKET_MODE)  # before `listen`, so nobody connects under the umask's mode
        server.listen(BACKLOG)
        return path.lstat().st_ino


def _try_lock(descriptor: int) -> None:
    for _ in range(LOCK_TRIES):
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return
        time.sleep(LOCK_RETRY_S)


def _remove_if_stale(path: Path, address: str) -> None:
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(path.lstat().st_mode):
        raise UserError(f"{path} exists and is not a socket; give --control another path")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        try:
            probe.connect(address)
        except ConnectionRefusedError:
            path.unlink()
            return
        except BlockingIOError:
            pass  # alive, with a full backlog
    raise UserError(
        f"another etxd is already running, on the control socket {path}; stop it first, "
        "or give one daemon all the interfaces"
    )
