"""Raw frames between the nodes of a network that runs no daemon."""

import select
import socket
import time

from etxlab.live.network import INTERFACE
from etxlab.scenarios.model import Node, Scenario

ETHERTYPE = 0x88B6
BROADCAST = "ff:ff:ff:ff:ff:ff"
DEADLINE_S = 60


def scenario_of(*links, **more):
    names = dict.fromkeys(name for link in links for name in (link.a, link.b))
    return Scenario("test", 600, tuple(map(Node, names)), links, **more)


class Radio:
    def __init__(self, node):
        node.sysctl({f"ipv6/conf/{INTERFACE}/disable_ipv6": 1})
        node.ip(f"link set {INTERFACE} up")
        self.mac = node.mac
        self.socket = node.call(self._open)

    @staticmethod
    def _open():
        handle = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
        handle.bind((INTERFACE, ETHERTYPE))
        return handle

    def send(self, payload, to=BROADCAST):
        self.socket.sendto(
            payload, (INTERFACE, ETHERTYPE, 0, 0, bytes.fromhex(to.replace(":", "")))
        )

    def heard_before(self, marker, resend=lambda: None):
        """The frames that come before `marker`, which `resend` repeats in case it was lost."""
        heard, deadline = [], time.monotonic() + DEADLINE_S
        while time.monotonic() < deadline:
            if not select.select([self.socket], [], [], 0.2)[0]:
                resend()
            elif (frame := self.socket.recv(2048)) == marker:
                return heard
            else:
                heard.append(frame)
        raise TimeoutError(f"{marker} never came")
