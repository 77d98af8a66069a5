"""A neighbour made of scapy layers: probes until it is heard, then asks for a route.

Usage: scripted_peer.py OWN_ADDRESS DAEMON_ADDRESS DESTINATION. Prints the reply as JSON.
"""

import json
import sys
import time

from scapy.arch import get_if_hwaddr
from scapy.arch.linux import L2Socket
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from etxd.capture.layers import LPP, RREP, RREQ, Neighbor

MOST_ROUNDS = 60


def main(own, daemon, destination):
    link = L2Socket(iface="mesh0")
    frame = Ether(src=get_if_hwaddr("mesh0"), dst="ff:ff:ff:ff:ff:ff")
    broadcast = frame / IP(src=own, dst="255.255.255.255", ttl=9) / UDP()
    heard = False
    for number in range(1, MOST_ROUNDS):
        neighbors = [Neighbor(address=daemon, heard=10)]
        probe = LPP(
            probe_id=number, originator=own, originator_sequence=number, neighbors=neighbors
        )
        link.send(broadcast / probe)
        if heard:
            request = RREQ(originator=own, destination=destination, etx=0, unknown_sequence=1)
            request.request_id = request.originator_sequence = number
            link.send(broadcast / request)
        until = time.monotonic() + 1
        while link.select([link], max(0, until - time.monotonic())):
            packet = link.recv()
            if packet is None or IP not in packet or packet[IP].src != daemon:
                continue
            if LPP in packet:
                heard = own in [neighbor.address for neighbor in packet[LPP].neighbors]
            if RREP in packet:
                names = "originator", "destination", "hop_count", "etx"
                print(json.dumps({name: packet[RREP].getfieldval(name) for name in names}))
                return
    sys.exit("no reply came")


if __name__ == "__main__":
    main(*sys.argv[1:])
