"""What lies beyond a gateway. The "outside" is one more namespace."""

SERVER = "198.18.0.1"
CLIENT = "accept_default_route = true"
QUICK = "probe_interval = 0.3"  # a node takes no gateway in the time of its first nine probes
GATEWAY = ("mesh0", "--announce", "0.0.0.0/0")
NAT = """
add table ip nat
add chain ip nat out { type nat hook postrouting priority 100; }
add rule ip nat out oifname "wan0" masquerade
"""


def outside_of(rig, *gateways):
    """A host that answers for all of 198.18.0.0/16, and is each gateway's default router."""
    outside = rig.box(radio=False)
    outside.ip("route add local 198.18.0.0/16 dev lo")
    for n, gateway in enumerate(gateways):
        rig.cable(
            gateway, "wan0", f"100.64.{n}.2/24", outside, f"to-{gateway.name}", f"100.64.{n}.1/24"
        )
        gateway.ip(f"route add default via 100.64.{n}.1")
        gateway.nft(NAT)
    return outside


def lan_of(rig, gateway, network, name="lan0"):
    host = rig.box(radio=False)
    rig.cable(gateway, name, f"{network}.1/24", host, "eth0", f"{network}.2/24")
    host.ip(f"route add default via {network}.1")
    return host


def gateway_of(box, network="0.0.0.0/0"):
    return next((r["gateway"] for r in box.ask("routes") if r["destination"] == network), None)


def silence(outside, gateway):
    """The uplink keeps its carrier and its route, but nothing answers."""
    outside.nft(
        "add table ip dead\n"
        "add chain ip dead in { type filter hook input priority 0; }\n"
        f'add rule ip dead in iifname "to-{gateway.name}" drop\n'
    )


def source_nat(match, how="masquerade", family="ip"):
    chain = "chain out { type nat hook postrouting priority srcnat;"
    return f"table {family} nat {{\n{chain}\n{match} {how}\n}}\n}}\n"


def add_vpn(rig, box):
    """A full tunnel, with the route and the rules that wg-quick makes."""
    lan_of(rig, box, "203.0.113", name="vpn0")
    box.ip(
        "route add default dev vpn0 table 51820",
        "rule add not fwmark 51820 table 51820",
        "rule add table main suppress_prefixlength 0",
    )
