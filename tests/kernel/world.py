"""What lies beyond a gateway. The "outside" is one more namespace."""

import re
from itertools import count

SERVER, SERVER6 = "198.18.0.1", "2001:db8:ffff::1"
CLIENT = "accept_default_route = true"
QUICK = "probe_interval = 0.3"  # a node takes no gateway in the time of its first probes
QUICK_CLIENT = f"{QUICK}\n{CLIENT}"
GATEWAY = ("mesh0", "--announce", "0.0.0.0/0")
NAT = """
add table ip nat
add chain ip nat out { type nat hook postrouting priority 100; }
add rule ip nat out oifname "wan0" masquerade
"""
_tables = count()


def outside_of(rig, *gateways, ipv6=False):
    """A host that answers for all of 198.18.0.0/16, and is each gateway's default router."""
    outside = rig.box(radio=False)
    outside.ip("route add local 198.18.0.0/16 dev lo")
    if ipv6:
        enable_ipv6(outside, *gateways)
        outside.ip(f"addr add {SERVER6}/128 dev lo")
    for n, gateway in enumerate(gateways):
        rig.cable(
            gateway, "wan0", f"100.64.{n}.2/24", outside, f"to-{gateway.name}", f"100.64.{n}.1/24"
        )
        gateway.ip(f"route add default via 100.64.{n}.1")
        gateway.nft(NAT)
        if ipv6:
            outside.ip(f"addr add 2001:db8:{n}::1/64 dev to-{gateway.name}")
            gateway.ip(
                f"addr add 2001:db8:{n}::2/64 dev wan0", f"route add ::/0 via 2001:db8:{n}::1"
            )
            gateway.nft(source_nat('oifname "wan0"', family="ip6"))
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


def counting(box, match, hook="prerouting", family="inet"):
    """A function that says how many packets have matched since."""
    table = f"count{next(_tables)}"
    chain = f"chain c {{ type filter hook {hook} priority -400; {match} counter; }}"
    box.nft(f"table {family} {table} {{ {chain}; }}")
    return lambda: int(
        re.search(r"packets (\d+)", box.run("nft", "list", "table", family, table))[1]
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


def enable_ipv6(*boxes):
    """On the interfaces that are made from now on, with no wait for duplicate address detection."""
    for box in boxes:
        box.sysctl({"ipv6/conf/default/disable_ipv6": 0, "ipv6/conf/default/accept_dad": 0})


def lan6_of(rig, gateway, network, name="lan0"):
    host = rig.box(radio=False)
    enable_ipv6(gateway, host)
    rig.cable(gateway, name, f"{network}::1/64", host, "eth0", f"{network}::2/64")
    host.ip(f"route add ::/0 via {network}::1")
    return host
