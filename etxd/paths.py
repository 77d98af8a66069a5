"""Where files go when nothing says otherwise.

Network namespaces share a filesystem, so each but the host's gets a folder of its own. A daemon and
its clients then find each other wherever both run, and never those of another namespace.
"""

import os
from pathlib import Path

CONFIG_FILE = Path("/etc/etxd/etxd.toml")
CONTROL_SOCKET = Path("/run/etxd/etxd.sock")
STATE_DIR = Path("/var/lib/etxd")
NAMESPACES_DIR = Path("/run/etxd-netns")  # not /var: no namespace outlives a boot
NAMED_NAMESPACES = Path("/run/netns")  # those of `ip netns add`


def control_socket() -> Path:
    folder = _namespace_folder()
    return folder / CONTROL_SOCKET.name if folder else CONTROL_SOCKET


def state_dir() -> Path:
    return _namespace_folder() or STATE_DIR


def _namespace_folder() -> Path | None:
    own, first = _inode(Path("/proc/self/ns/net")), _inode(Path("/proc/1/ns/net"))
    if first is not None:
        apart = own != first
    else:
        # Only root may look at process 1, and in a container perhaps not even root. Other users,
        # the service too, count as on the host: they could not write to another folder.
        apart = os.geteuid() == 0 and own in map(_inode, NAMED_NAMESPACES.glob("*"))
    return NAMESPACES_DIR / str(own) if own and apart else None


def _inode(path: Path) -> int | None:
    try:
        return path.stat().st_ino
    except OSError:
        return None
