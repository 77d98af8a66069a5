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
    namespace = _other_namespace()
    return control_socket_in(namespace) if namespace else CONTROL_SOCKET


def control_socket_in(namespace: int) -> Path:
    """Where a client looks from the network namespace with this inode, if it is not the host's."""
    return NAMESPACES_DIR / str(namespace) / CONTROL_SOCKET.name


def state_dir() -> Path:
    namespace = _other_namespace()
    return NAMESPACES_DIR / str(namespace) if namespace else STATE_DIR


def _other_namespace() -> int | None:
    """The inode of this network namespace, unless it is the host's."""
    own, first = _inode(Path("/proc/self/ns/net")), _inode(Path("/proc/1/ns/net"))
    if first is not None:
        apart = own != first
    else:
        # Only root may look at process 1, and in a container perhaps not even root. Other users,
        # the service too, count as on the host: they could not write to another folder.
        apart = os.geteuid() == 0 and own in map(_inode, NAMED_NAMESPACES.glob("*"))
    return own if apart else None


def _inode(path: Path) -> int | None:
    try:
        return path.stat().st_ino
    except OSError:
        return None
