"""What the daemon needs of the kernel and the system before it can start."""

import errno
import os
import shutil
import socket
import struct
import subprocess
from collections.abc import Iterator
from contextlib import closing

from pyroute2.netlink.rtnl import RTM_GETRULE

from etxd.doctor.diagnosis import Diagnosis
from etxd.errors import UserError
from etxd.linux.holding import trap
from etxd.linux.host.devices import LOOPBACK
from etxd.linux.multicast.loader import NEEDS
from etxd.linux.multicast.table import Entry, GroupTable, Hop, Port
from etxd.linux.netfilter import nftables
from etxd.linux.system import netlink
from etxd.linux.system.rights import check_rights
from etxd.protocol.multicast.membership import carried_ranges
from etxd.protocol.settings import Settings
from etxd.protocol.wire.messages import PORT

RULE_REQUEST = struct.pack("B11x", socket.AF_INET)  # struct fib_rule_hdr
NFT_REMEDY = "load the modules nft_ct and nft_reject_ipv4 (CONFIG_NFT_CT and CONFIG_NFT_REJECT)"


def require_features() -> None:
    """Refuse to start where no route could be installed, naming all that is missing."""
    if found := list(missing_rights()) or list(missing_features()):
        raise UserError(". ".join(map(str, found)))


def missing_rights() -> Iterator[Diagnosis]:
    try:
        check_rights(PORT)
    except UserError as error:
        yield Diagnosis.from_error("rights", "capabilities", error)


def missing_features() -> Iterator[Diagnosis]:
    """Asking may make the kernel load a module, as starting the daemon would."""
    try:
        os.close(os.open(trap.DEVICE, os.O_RDWR))
    except OSError as error:
        problem = f"cannot open {trap.DEVICE}: {error.strerror}"
        remedy = "load the tun module (CONFIG_TUN), and let etxd use the device"
        yield Diagnosis("kernel-feature", "tun", problem, remedy)
    if reason := _refusal(socket.NETLINK_ROUTE, RTM_GETRULE, RULE_REQUEST):
        problem = f"this kernel has no policy routing ({reason})"
        remedy = "use a kernel that has CONFIG_IP_MULTIPLE_TABLES"
        yield Diagnosis("kernel-feature", "policy routing", problem, remedy)
    if reason := _refusal(netlink.NETLINK_NETFILTER, nftables.GET_TABLE, nftables.NFGEN):
        problem = f"this kernel has no nftables ({reason})"
        remedy = "load the modules nfnetlink and nf_tables, or use a kernel with CONFIG_NF_TABLES"
        yield Diagnosis("kernel-feature", "nftables", problem, remedy)
    if not shutil.which("nft"):
        problem, remedy = "the nft program is not on PATH", "install the nftables package"
        yield Diagnosis("kernel-feature", "nft", problem, remedy)


def missing_for_multicast(settings: Settings) -> Iterator[Diagnosis]:
    """A table with every kind of rule, for a device that is sure to exist."""
    if ranges := carried_ranges(settings):
        port = Port(LOOPBACK, "lo", framed=True)
        entry = Entry(ranges[0].address, (Hop(port),))
        table = GroupTable(ranges, settings.multicast_rate, (port,), entries=(entry,))
        yield from refused_table(table.script(), "multicast", f"multicast needs {NEEDS}")


def refused_table(
    script: str, subject: str = "nft_ct", remedy: str = NFT_REMEDY
) -> Iterator[Diagnosis]:
    """With --check, the kernel builds etxd's table and then discards it."""
    done = subprocess.run(
        ["nft", "--check", "-f", "-"], input=script, capture_output=True, text=True, check=False
    )
    if done.returncode:
        reason, _, rest = done.stderr.strip().partition("\n")
        statement = rest.partition("\n")[0].strip()
        problem = f"nft refuses `{statement}` in etxd's table ({reason.rpartition(': ')[2]})"
        yield Diagnosis("kernel-feature", subject, problem, remedy)


def _refusal(family: int, kind: int, request: bytes) -> str | None:
    """Why the kernel will not list these objects. A lack of rights says nothing of its features."""
    try:
        with closing(netlink.Reader(family)) as reader:
            next(reader.dump(kind, request), None)
    except OSError as error:
        if error.errno not in (errno.EPERM, errno.EINTR):
            return error.strerror
    return None
