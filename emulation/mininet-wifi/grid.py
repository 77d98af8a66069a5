#!/usr/bin/env python3
"""Jevtic and Malnar's grid. Of its many shortest paths from corner to corner, one loses nothing.

Stations are numbered row by row. The clean path runs up the last column and along the first row.

usage: sudo python3 grid.py [--side N] [flags of `etxd run`, such as --metric hops]
With no such flags, it first compares hop count with ETX.
"""

import argparse
import sys

from etxd_stations import compare_metrics, running_etxd
from mininet.log import setLogLevel
from mn_wifi.cli import CLI
from mn_wifi.link import adhoc, wmediumd
from mn_wifi.net import Mininet_wifi
from mn_wifi.wmediumdConnector import error_prob

LOSS = 0.3  # on each link off the clean path
# Ten beacons a second from every station would keep a virtual machine busy.
CELL = {"ssid": "grid", "ht_cap": "fixed-freq", "ibss": "02:ca:ff:ee:ba:01 beacon-interval 1000"}

parser = argparse.ArgumentParser(allow_abbrev=False)
parser.add_argument("--side", type=int, choices=range(2, 11), default=5, help="stations in a row")
arguments, etxd_flags = parser.parse_known_args()
side = arguments.side

setLogLevel("info")
net = Mininet_wifi(link=wmediumd, wmediumd_mode=error_prob, controller=None)
try:
    grid = [net.addStation(f"sta{n}", ip=f"10.0.0.{n + 1}/24") for n in range(side * side)]
    net.configureNodes()
    for station in grid:
        net.addLink(station, cls=adhoc, intf=f"{station}-wlan0", **CELL)
    for n, station in enumerate(grid):
        row, column = divmod(n, side)
        if column > 0:
            net.infra_wmediumd_link(station, grid[n - 1], error_prob=0 if row == 0 else LOSS)
        if row > 0:
            loss = 0 if column == side - 1 else LOSS
            net.infra_wmediumd_link(station, grid[n - side], error_prob=loss)
    net.build()

    source, destination = grid[-1], grid[0].IP()
    if not etxd_flags:
        compare_metrics(grid, source, destination)
    with running_etxd(grid, *etxd_flags):
        print(source.cmd(f"ping -q -c 30 {destination}"))
        print(source.cmd(f"etxd trace {destination}"))
        if sys.stdin.isatty():
            CLI(net)
finally:
    net.stop()
