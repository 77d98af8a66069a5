#!/usr/bin/env python3
"""Jevtic and Malnar's Fig. 1. The short way from S to D crosses a link that loses half its frames.

              B
             / \\
    S --- A  - - -  C --- D

usage: sudo python3 fig1.py [flags of `etxd run`, such as --metric hops]
With no flags, it first compares hop count with ETX.
"""

import sys

from etxd_stations import compare_metrics, running_etxd
from mininet.log import setLogLevel
from mn_wifi.cli import CLI
from mn_wifi.link import adhoc, wmediumd
from mn_wifi.net import Mininet_wifi
from mn_wifi.wmediumdConnector import error_prob

# The share of frames that each link loses. Stations with no link do not hear each other.
LOSSES = {("S", "A"): 0, ("A", "B"): 0, ("B", "C"): 0, ("A", "C"): 0.5, ("C", "D"): 0}

setLogLevel("info")
net = Mininet_wifi(link=wmediumd, wmediumd_mode=error_prob, controller=None)
try:
    for number, name in enumerate("SABCD", start=1):
        net.addStation(name, ip=f"10.0.0.{number}/24")
    net.configureNodes()
    for station in net.stations:
        # With a fixed frequency, a station joins at once instead of scanning first.
        net.addLink(station, cls=adhoc, intf=f"{station}-wlan0", ssid="fig1", ht_cap="fixed-freq")
    for (a, b), loss in LOSSES.items():
        net.infra_wmediumd_link(net[a], net[b], error_prob=loss)
    net.build()

    source, destination = net["S"], net["D"].IP()
    if not sys.argv[1:]:
        compare_metrics(net.stations, source, destination)
    with running_etxd(net.stations, *sys.argv[1:]):
        print(source.cmd(f"ping -q -c 30 {destination}"))
        print(source.cmd(f"etxd trace {destination}"))
        if sys.stdin.isatty():
            CLI(net)
finally:
    net.stop()
