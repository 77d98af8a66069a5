"""Where files go when nothing says otherwise.

Network namespaces share a filesystem, so each but the host's gets a folder of its own. A daemon and
its clients then find each other wherever both run, and never those of another namespace.
"""

from contextlib import suppress
from pathlib import Path

CONFIG_FILE = Path("/etc/etxd/etxd.toml")
CONTROL_SOCKET = Path("/run/etxd/etxd.sock")
STATE_DIR = Path("/var/lib/etxd")
NAMESPACES_DIR = Path("/run/etxd-netns")  # not /var: no namespace outlives a boot


def control_socket() -> Path:
    folder = _namespace_folder()
    return folder / CONTROL_SOCKET.name if folder else CONTROL_SOCKET


def state_dir() -> Path:
    return _namespace_folder() or STATE_DIR


def _namespace_folder() -> Path | None:
    # Only root may look at process 1. Anyone else, the service too, counts as on the host.
    with suppress(OSError):
        own, first = (Path(f"/proc/{process}/ns/net").stat().st_ino for process in ("self", 1))
        if own != first:
            return NAMESPACES_DIR / str(own)
    return None
