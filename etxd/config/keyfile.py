"""Key files: one secret a line. The first signs, and any verifies."""

import grp
import os
import stat
import unicodedata
from contextlib import suppress
from pathlib import Path

from etxd.config.textfile import UNREADABLE, read_text
from etxd.errors import UserError

MAX_KEYS = 8  # a forged datagram costs one HMAC for each
MAX_KEY_FILE_BYTES = 16 << 10
NEW_KEY_BYTES = 32
SHORTEST_SAFE_KEY = 20  # characters: one overheard datagram is enough to try guesses offline
SERVICE_GROUP = "etxd"


def read_keys(path: Path) -> tuple[bytes, ...]:
    if os.path.isfile(path) and not os.access(path, os.R_OK):  # noqa: PTH113 (it never raises)
        raise UserError(
            f"cannot read {path}: permission denied; use sudo, or let the service read it: "
            f"`chgrp {SERVICE_GROUP} {path}; chmod 640 {path}`"
        )
    return parse_keys(read_text(path, MAX_KEY_FILE_BYTES), str(path))


def parse_keys(text: str, source: str) -> tuple[bytes, ...]:
    """Each secret is its line's text in UTF-8. No error quotes a line."""
    keys = []
    for number, line in enumerate(text.split("\n"), 1):
        secret = unicodedata.normalize("NFC", line).strip()
        if not secret or secret.startswith("#"):
            continue
        if UNREADABLE in secret or not secret.isprintable():
            raise UserError(
                f"{source}, line {number}, has a character that is not printable UTF-8 text; "
                "save the file as UTF-8, or make a key with `etxd keygen`"
            )
        keys.append(secret.encode())
    if not keys:
        raise UserError(f"{source} holds no key; make one with `etxd keygen`")
    if len(keys) > MAX_KEYS:
        raise UserError(f"{source} holds {len(keys)} keys; keep at most {MAX_KEYS}")
    return tuple(dict.fromkeys(keys))


def weaknesses(path: Path, keys: tuple[bytes, ...]) -> list[str]:
    """What deserves a warning, though it does not stop the daemon."""
    found = []
    with suppress(OSError):
        if path.stat().st_mode & (stat.S_IROTH | stat.S_IWOTH):
            found.append(f"{path} is open to every user of this machine; run `chmod o= {path}`")
    if any(len(key) < SHORTEST_SAFE_KEY for key in keys):
        found.append(f"{path} holds a key short enough to guess; make one with `etxd keygen`")
    return found


def new_key() -> str:
    return os.urandom(NEW_KEY_BYTES).hex()


def write_key_file(path: Path, key: str) -> None:
    """Make a file that only its owner and the service can read. Never replace one."""
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        raise UserError(
            f"{path} exists and was left alone; to add a key, put the output of `etxd keygen` "
            "on a new line"
        ) from None
    except OSError as error:
        raise UserError(f"cannot create {path}: {error.strerror}") from None
    try:
        with os.fdopen(descriptor, "w") as file:
            file.write(f"# etxd keys, version 1: the first signs, any verifies\n{key}\n")
            file.flush()
            os.fsync(descriptor)
    except OSError as error:
        path.unlink()
        raise UserError(f"cannot write {path}: {error.strerror}") from None
    with suppress(KeyError, OSError):  # no service is installed, or this user is not of it
        os.chown(path, -1, grp.getgrnam(SERVICE_GROUP).gr_gid)
        path.chmod(0o640)
