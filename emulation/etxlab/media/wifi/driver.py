"""The process that holds Mininet-WiFi. `stations.py` starts it, and sends it lines of JSON.

It may run under the system's Python, so it imports nothing of etxlab's. It never calls
Mininet-WiFi's clean-up, which kills processes by name and unloads the radios' driver: its
namespaces end with it, and take the stations, their radios and wmediumd along.
"""

from __future__ import annotations

import json
import os
import socket
import sys
from pathlib import Path
from typing import Any

SSID = "etxlab"
# Mininet-WiFi appends this to `iw ibss join`. Ten beacons a second from every station would keep
# an emulated processor busy, and etxd has no use for them.
CELL = "02:ca:ff:ee:ba:01 beacon-interval 1000"


class Mesh:
    def __init__(self, interface: str, stations: list[dict[str, str]], losses: list[Any]) -> None:
        from mn_wifi.link import adhoc, wmediumd
        from mn_wifi.net import Mininet_wifi
        from mn_wifi.wmediumdConnector import error_prob

        self.net = Mininet_wifi(link=wmediumd, wmediumd_mode=error_prob, controller=None)
        for spec in stations:
            station = self.net.addStation(**spec)
            station.params["wlan"] = [interface]
        self.net.configureNodes()
        for station in self.net.stations:
            # With a fixed frequency, a station joins at once instead of scanning first.
            cell = {"ssid": SSID, "ibss": CELL, "ht_cap": "fixed-freq"}
            self.net.addLink(station, cls=adhoc, intf=interface, **cell)
        # Its own list of links gives both directions one loss; wmediumd's file can do better.
        wmediumd.error_prob = lambda medium, _: medium.links.extend(self._link(*x) for x in losses)
        self.net.build()

    def set_loss(self, a: int, b: int, loss: float) -> None:
        from mn_wifi.wmediumdConnector import w_server

        w_server.update_link_errprob(self._link(a, b, loss))

    def prompt(self, directory_fd: int, sockets: dict[str, str]) -> None:
        """`sockets` leads from where a client looks to where the socket is, in that directory."""
        from mininet.log import setLogLevel
        from mn_wifi.cli import CLI

        for sought, real in sockets.items():
            Path(sought).parent.mkdir(parents=True, exist_ok=True)
            Path(sought).symlink_to(f"/proc/{os.getpid()}/fd/{directory_fd}/{real}")
        setLogLevel("output")
        CLI(self.net)

    def _link(self, a: int, b: int, loss: float) -> Any:
        from mn_wifi.wmediumdConnector import ERRPROBLink

        ends = (self.net.stations[index].wmIfaces[0] for index in (a, b))
        return ERRPROBLink(*ends, loss)


def main(channel: socket.socket) -> None:
    lines = channel.makefile("rw", buffering=1)

    def answer(value: object) -> None:
        lines.write(json.dumps(value) + "\n")
        lines.flush()

    mesh = Mesh(**json.loads(lines.readline()))
    answer([station.pid for station in mesh.net.stations])
    for line in lines:
        request = json.loads(line)
        if "loss" in request:
            mesh.set_loss(*request["loss"])
        else:
            answer("send the descriptors")
            _, (directory_fd, *terminal), _, _ = socket.recv_fds(channel, 1, 4)
            for number, descriptor in enumerate(terminal):
                os.dup2(descriptor, number)
            mesh.prompt(directory_fd, request["prompt"])
        answer("done")


if __name__ == "__main__":
    del sys.path[0]  # this folder, whose modules must not hide Mininet-WiFi's
    main(socket.socket(fileno=int(sys.argv[1])))
