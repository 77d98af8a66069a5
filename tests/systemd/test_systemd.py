"""The installed unit under a real systemd: the box routes to a peer by way of a relay."""

import json
import re

import pytest

from tests.helpers import wait_for
from tests.systemd.container import booted

pytestmark = pytest.mark.kernel

CONFIG = "/etc/etxd/etxd.toml"
PEER = "10.77.0.3"
NETWORK = """
ip netns add relay; ip netns add peer
ip link add radio0 type veth peer name left netns relay
ip -n peer link add radio0 type veth peer name right netns relay
ip address add 10.77.0.1/24 dev radio0; ip link set radio0 up
ip -n peer address add 10.77.0.3/24 dev radio0; ip -n peer link set radio0 up
for side in left right; do
    ip -n relay address add 10.77.0.2/24 dev $side; ip -n relay link set $side up
done
"""
# The outside has no route to the mesh, so only NAT can bring an answer back.
UPLINK = """
ip netns add outside; ip link add eth0 type veth peer name lan netns outside
ip -n outside address add 192.0.2.1/24 dev lan; ip -n outside link set lan up
ip -n outside address add 198.51.100.7/32 dev lo; ip -n outside link set lo up
ip address add 192.0.2.2/24 dev eth0; ip link set eth0 up; ip route add default via 192.0.2.1
"""
KERNEL_STATE = """
ip -4 rule; ip -4 route show table all; ip -br link; nft list ruleset
grep -r . /proc/sys/net/ipv4/conf/all /proc/sys/net/ipv4/conf/radio0
"""


def start_by_hand(box, name, interfaces):
    """With the default socket and state folder, on the same filesystem as the service."""
    box.write(f"/etc/{name}.toml", 'key_file = "etxd/keys"\n')
    run = f"ip netns exec {name} etxd run {interfaces} --config /etc/{name}.toml"
    box.run(f"{run} >/var/log/{name} 2>&1 &")


def answers(box):
    return box.attempt(f"ping -c1 -W2 {PEER}").returncode == 0


@pytest.fixture
def box(tmp_path):
    """As the getting-started guide leaves a box, but for starting the service."""
    with booted(tmp_path) as container:
        container.run(NETWORK)
        container.run("umask 077; etxd install-service radio0; etxd keygen /etc/etxd/keys")
        container.run(f"sed -i 's/^#key_file/key_file/' {CONFIG}")
        start_by_hand(container, "relay", "left right")
        start_by_hand(container, "peer", "radio0")
        yield container


def test_the_service_routes_with_few_rights_and_stops_clean(box):
    before = box.run(KERNEL_STATE)
    assert box.attempt("systemd-analyze verify etxd.service").stderr == ""
    box.run("systemd-analyze security --offline=true --threshold=30 etxd.service")

    box.run("systemctl enable --now etxd")
    status = json.loads(box.run("etxd status --json"))  # ready means that it answers
    assert (status["address"], status["keys"]) == ("10.77.0.1", 1)
    process = box.run(f"cat /proc/{status['pid']}/status")
    assert re.search(r"Uid:\s+(\d+)", process)[1] == box.run("id -u etxd") != "0"
    assert int(re.search(r"CapEff:\s+(\w+)", process)[1], 16) == 1 << 10 | 1 << 12 | 1 << 13

    wait_for(lambda: answers(box))
    trace = json.loads(box.run(f"etxd trace {PEER} --json"))
    assert [hop["address"] for hop in trace["hops"]] == ["10.77.0.2", PEER]
    assert json.loads(box.run("ip netns exec peer etxd status --json"))["address"] == PEER
    assert box.run("stat -c '%a %U %G' /run/etxd/etxd.sock") == "660 etxd etxd"
    assert box.run("ls /var/lib/etxd")

    box.run("systemctl stop etxd")
    assert (box.show("Result"), box.show("ExecMainStatus")) == ("success", "0")
    assert box.run(KERNEL_STATE) == before
    assert box.journal("-u etxd -p warning") == ""
    assert "with authentication" in box.journal("-u etxd -p info..info")


def test_the_service_is_a_gateway_with_the_example_of_nat(box):
    box.run(UPLINK)
    box.run(f"sed -i 's|^#announce.*|announce = \"0.0.0.0/0\"|' {CONFIG}")
    box.run("nft -f /etc/etxd/examples/gateway.nft; systemctl start etxd")
    for name in ("relay", "peer"):
        box.run(f"echo 'accept_default_route = true' >>/etc/{name}.toml")
        wait_for(lambda name=name: box.attempt(f"ip netns exec {name} etxd reload").returncode == 0)
    wait_for(lambda: box.attempt("ip netns exec peer ping -c1 -W1 198.51.100.7").returncode == 0)
    route = json.loads(box.run("ip netns exec peer etxd discover 198.51.100.7 --json"))
    assert (route["destination"], route["gateway"]) == ("0.0.0.0/0", "10.77.0.1")


def test_reloads_lose_no_packet_and_a_broken_file_is_refused(box):
    box.run("systemctl start etxd")
    wait_for(lambda: answers(box))
    process = box.show("MainPID")
    box.run(f"ping -i0.02 -w200 {PEER} >/var/log/ping 2>&1 & echo $! >/run/ping.pid")

    def replies():
        return [int(n) for n in re.findall(r"icmp_seq=(\d+) ttl", box.run("cat /var/log/ping"))]

    def let_traffic_flow():
        count = len(replies())
        wait_for(lambda: len(replies()) > count + 50)

    let_traffic_flow()
    box.run(f"echo 'probe_interval = 0.5' >>{CONFIG}; systemctl reload etxd")
    assert "reloaded; changed: probe_interval" in box.journal("-u etxd")

    old, new = box.run("tail -1 /etc/etxd/keys"), box.run("etxd keygen")
    for keys in (f"{old}\n{new}", f"{new}\n{old}", new):
        box.write("/etc/etxd/keys", keys)
        for node in ("", "ip netns exec relay", "ip netns exec peer"):
            assert box.run(f"{node} etxd reload") == "Reloaded. Changed: keys."
        let_traffic_flow()

    box.run(f"echo 'probe_sise = 1400' >>{CONFIG}")
    assert box.attempt("systemctl reload etxd").returncode != 0
    assert "did you mean 'probe_size'?" in box.journal("-u etxd -p err")
    box.run(f"kill -HUP {process}")
    let_traffic_flow()

    received = replies()
    assert received == list(range(1, len(received) + 1))
    status = json.loads(box.run("etxd status --json"))
    assert (str(status["pid"]), status["keys"]) == (process, 1)
    assert status["dropped"]["unauthenticated"] == 0
    everything = box.journal() + box.run("cat /var/log/relay /var/log/peer") + json.dumps(status)
    assert old not in everything
    assert new not in everything


def test_the_watchdog_restarts_a_daemon_that_hangs(box):
    box.write("/etc/systemd/system/etxd.service.d/quick.conf", "[Service]\nWatchdogSec=6")
    box.run("systemctl daemon-reload; systemctl start etxd")
    wait_for(lambda: answers(box))
    hung, first_ping = box.show("MainPID"), int(box.show("WatchdogTimestampMonotonic"))
    wait_for(lambda: int(box.show("WatchdogTimestampMonotonic")) > first_ping + 6e6)
    assert box.show("NRestarts") == "0"
    assert box.show("StatusText") == "routing: radio0 up"

    box.run(f"kill -STOP {hung}")
    wait_for(lambda: box.show("NRestarts") == "1" and box.show("ActiveState") == "active")
    assert box.show("MainPID") != hung
    journal = box.journal("-u etxd")
    assert "Watchdog timeout" in journal
    assert "daemon/service.py" in journal  # where it hung
    wait_for(lambda: answers(box))


def test_the_sandbox_allows_ipv6_nat_and_a_restart_that_forgets_nothing(box):
    box.run("nft -f /etc/etxd/examples/gateway.nft; ip address add fd00:1::1/64 dev lo")
    box.run("ip -n peer link set lo up; ip -n peer address add fd00:2::1/64 dev lo")
    for file in (CONFIG, "/etc/relay.toml", "/etc/peer.toml"):
        box.run(f"""sed -i '1i ipv6 = true\\nredistribute = "fd00::/16"' {file}""")
    box.run("systemctl start etxd")
    for name in ("relay", "peer"):
        wait_for(lambda name=name: box.attempt(f"ip netns exec {name} etxd reload").returncode == 0)
    wait_for(lambda: box.attempt("ping -c1 -W1 fd00:2::1").returncode == 0)
    box.run("ping -i0.2 -w100 fd00:2::1 >/dev/null 2>&1 &")  # an idle route may be let go
    assert "table netdev etxd" in box.run("nft list tables")

    routes = json.loads(box.run("systemctl restart etxd; etxd routes --json"))
    assert PEER in [route["destination"] for route in routes], box.journal("-o short-precise")
    wait_for(lambda: box.attempt("ping -c1 -W1 fd00:2::1").returncode == 0)
    assert box.journal("-u etxd -p warning") == ""
