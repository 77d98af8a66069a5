"""Tell the service manager how the daemon is: the protocol of sd_notify(3)."""

import os
import socket
from contextlib import suppress

PINGS_PER_WATCHDOG = 3  # so that one late or lost ping is not fatal


def notify(*assignments: str) -> None:
    """Without a service manager, do nothing."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.sendto(
            "\n".join(assignments).encode(errors="replace"),
            socket.MSG_DONTWAIT,
            "\0" + address[1:] if address[0] == "@" else address,
        )


def watchdog_interval_s() -> float | None:
    """How often to send WATCHDOG=1, if this process is being watched."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    if not microseconds.isdecimal() or int(microseconds) == 0:
        return None
    if os.environ.get("WATCHDOG_PID") not in (None, str(os.getpid())):
        return None
    return int(microseconds) / 1e6 / PINGS_PER_WATCHDOG
