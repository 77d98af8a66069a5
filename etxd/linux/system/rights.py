"""The capabilities that the daemon needs."""

from pathlib import Path

from etxd.errors import UserError

CAPABILITIES = {"CAP_NET_ADMIN": 12, "CAP_NET_RAW": 13, "CAP_NET_BIND_SERVICE": 10}
UNPRIVILEGED_PORT_START = Path("/proc/sys/net/ipv4/ip_unprivileged_port_start")


def check_rights(port: int) -> None:
    """Name all that is missing at once, before anything has been changed."""
    status = Path("/proc/self/status").read_text()
    effective = int(status.partition("CapEff:")[2].split()[0], 16)
    if port >= int(UNPRIVILEGED_PORT_START.read_text()):
        effective |= 1 << CAPABILITIES["CAP_NET_BIND_SERVICE"]
    missing = [name for name, bit in CAPABILITIES.items() if not effective >> bit & 1]
    if missing:
        raise UserError(
            f"missing {' and '.join(missing)}; run as root, "
            f"or grant {'it' if len(missing) == 1 else 'them'} as ambient capabilities"
        )
