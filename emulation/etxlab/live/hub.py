"""The namespace that holds the far end of every node's veth."""

import ctypes
import fcntl
import socket
import struct

from etxlab.live.network import INTERFACE, Namespace, Network, Node

SIOCETHTOOL = 0x8946
ETHTOOL_STXCSUM = 0x17


class Hub(Namespace):
    """It forwards nothing by itself: that is the medium's work."""

    def __init__(self, network: Network) -> None:
        super().__init__(network.sandbox, "hub")
        nodes = network.nodes.values()
        self.sysctl({"ipv6/conf/default/disable_ipv6": 1})
        self.ip(
            *(
                f"link add {self.port(node)} up type veth peer name {INTERFACE} "
                f"address {node.mac} netns /proc/self/fd/{node.net_fd}"
                for node in nodes
            ),
            pass_fds=[node.net_fd for node in nodes],
        )
        for node in nodes:
            node.call(_disable_offload)

    @staticmethod
    def port(node: Node) -> str:
        return f"p{node.index}"


def _disable_offload() -> None:
    """Make real frames: checksums filled in, and TCP cut to the MTU before a link can lose it."""
    command = (ctypes.c_uint32 * 2)(ETHTOOL_STXCSUM, 0)
    request = struct.pack("16sP16x", INTERFACE.encode(), ctypes.addressof(command))
    with socket.socket(type=socket.SOCK_DGRAM) as handle:
        fcntl.ioctl(handle, SIOCETHTOOL, request)
