"""Ask a daemon through its control socket. `server` describes the exchange."""

import json
import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from etxd.control.unixsocket import address_of
from etxd.errors import UserError

PATIENCE_S = 15  # a daemon that is working on a request says so every two seconds
MAX_REPLY_BYTES = 512 << 20


def ask(path: Path | str, request: str, **arguments: object) -> Any:
    """The result of a request. Any failure is a UserError."""
    with _exchange(Path(path), {"request": request, **arguments}) as (_, replies):
        return _result(replies)


def events(path: Path | str) -> Iterator[dict[str, Any]]:
    """Events as they happen, until the daemon stops."""
    with _exchange(Path(path), {"request": "monitor"}) as (connection, replies):
        _result(replies)
        connection.settimeout(None)
        while (line := replies.readline(MAX_REPLY_BYTES)).endswith(b"\n"):
            yield json.loads(line)


@contextmanager
def _exchange(path: Path, request: object) -> Iterator[tuple[socket.socket, BinaryIO]]:
    try:
        with socket.socket(socket.AF_UNIX) as connection, address_of(path) as address:
            # With Python's own timeout, `connect` would not wait for room in a full backlog.
            patience = struct.pack("ll", PATIENCE_S, 0)
            connection.setsockopt(socket.SOL_SOCKET, socket.SO_SNDTIMEO, patience)
            connection.connect(address)
            connection.settimeout(PATIENCE_S)
            connection.sendall(json.dumps(request).encode() + b"\n")
            with connection.makefile("rb") as replies:
                yield connection, replies
    except (OSError, EOFError, ValueError) as error:
        raise UserError(_explain(error, path)) from None


def _result(replies: BinaryIO) -> Any:
    while (line := replies.readline(MAX_REPLY_BYTES)) == b"\n":
        pass
    if not line.endswith(b"\n"):
        raise EOFError
    match json.loads(line):
        case {"result": result}:
            return result
        case {"error": str(text)}:
            raise UserError(text)
    raise ValueError


def _explain(error: Exception, path: Path) -> str:
    match error:
        case FileNotFoundError() | ConnectionRefusedError() | NotADirectoryError():
            return f"no daemon is running at {path}; start one, or name its socket with --control"
        case PermissionError():
            return f"permission denied for {path}; use sudo, or join the socket's group"
        case TimeoutError() | BlockingIOError():
            return f"the daemon at {path} has not answered for {PATIENCE_S} s; look at its log"
        case EOFError() | ConnectionError():
            return f"the daemon at {path} hung up; look at its log, and try again"
        case OSError():
            return f"cannot use the control socket {path}: {error.strerror or error}"
    return f"what answers at {path} is not etxd; name the right socket with --control"
