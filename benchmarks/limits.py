"""The daemon under floods, a sweep, large tables and faults: the figures of docs/kernel.md.

As root, from the repository's root, on a quiet machine:  python -m benchmarks.limits [TRIAL...]
"""

import argparse
import signal
import statistics
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from etxd.errors import UserError
from etxd.linux.datapath import AUDIT_S
from etxd.protocol.settings import MAX_MESH_NETWORKS
from tests.kernel import loads
from tests.kernel.rig import Box, Rig, Stream, eventually
from tests.kernel.world import CLIENT, GATEWAY, SERVER, gateway_of, outside_of, silence

LOAD_S = 20
FLOOD_PER_SECOND = 2000
TIMED_MESSAGES = 5000
ROUNDS = 3
PER_SECOND = 50  # a stream's packets


@contextmanager
def network() -> Iterator[Rig]:
    rig = Rig()
    try:
        yield rig
    finally:
        rig.sandbox.close()


def cpu_s(box: Box) -> float:
    return int(Path(f"/proc/{box.daemon.pid}/schedstat").read_text().split()[0]) / 1e9


def floods() -> None:
    """A flow through a relay that a neighbour floods, or on which a program sweeps the mesh."""
    total = FLOOD_PER_SECOND * LOAD_S
    trials: dict[str, Callable[[Box, Box], None]] = {
        "malformed": lambda relay, by: loads.send_as_neighbour(by, relay, loads.malformed(total)),
        "made-up addresses": lambda relay, by: loads.send_as_neighbour(
            by, relay, loads.made_up(total)
        ),
        "sweep of a /16": lambda relay, _: loads.sweep(relay, LOAD_S),
    }
    for name, load in trials.items():
        with network() as rig:
            source, relay, sink, flooder = loads.flow_past_a_flooder(rig)
            with Stream(source, sink) as stream:
                stream.flows(100)
                before = relay.resident_kb(), cpu_s(relay), relay.log.count("\n"), stream.sent
                load(relay, flooder)
                after = relay.resident_kb(), cpu_s(relay), relay.log.count("\n"), stream.sent
                grown_kb, busy_s, lines, sent = (b - a for a, b in zip(before, after, strict=True))
                delivery = 1 - stream.lost(since=before[3]) / sent
        print(
            f"{name}: delivery {delivery:.1%}, memory +{grown_kb / 1000:.1f} MB, "
            f"{busy_s / LOAD_S:.0%} of a core, {lines} log lines"
        )


def table() -> None:
    """The daemon's processor time for a reply that renews a route, by the size of the table."""
    for size in (1000, 10_000):
        with network() as rig:
            node, neighbour = loads.ready_for_many_routes(rig)
            loads.fill_table(node, neighbour, size)
            costs_s = [_message_cost_s(node, neighbour, size, n) for n in range(1, ROUNDS + 1)]
            print(
                f"{size} routes: {statistics.median(costs_s) * 1e6:.0f} µs a message, "
                f"{node.resident_kb() / 1000:.1f} MB resident"
            )


def _message_cost_s(node: Box, neighbour: Box, size: int, turn: int) -> float:
    replies = [
        reply
        for n in range(TIMED_MESSAGES)
        for reply in loads.replies_from([n * 7919 % size], node, turn * TIMED_MESSAGES + n)
    ]
    received, start_s = node.counter("datagrams_received"), cpu_s(node)
    loads.send_as_neighbour(neighbour, node, replies)
    busy_s = cpu_s(node) - start_s
    return busy_s / (node.counter("datagrams_received") - received)


def networks() -> None:
    """What many networks cost a node that joins a mesh which has them."""
    for count in (0, 1000, MAX_MESH_NETWORKS):
        with network() as rig:
            node, *owners = [rig.box() for _ in range(5)]
            prefixes = loads.networks(count)
            rig.link(node, *owners)
            for n, owner in enumerate(owners):
                loads.attach(owner, prefixes[n :: len(owners)])
            rig.start(owners, settings=loads.REDISTRIBUTE)
            _await_networks(owners[0], prefixes[1 :: len(owners)] + prefixes[3 :: len(owners)])
            node.start(settings=loads.REDISTRIBUTE)
            start_s, start_cpu_s = time.monotonic(), cpu_s(node)
            _await_networks(node, prefixes)
            took_s, busy_s = time.monotonic() - start_s, cpu_s(node) - start_cpu_s
            start_cpu_s = cpu_s(node)
            time.sleep(AUDIT_S)
            idle, resident_kb = (cpu_s(node) - start_cpu_s) / AUDIT_S, node.resident_kb()
            start_cpu_s = cpu_s(node)
            node.ask("status")
            print(
                f"{count} networks: in the kernel after {took_s:.1f} s ({busy_s:.2f} s of "
                f"processor time), {resident_kb / 1000:.1f} MB resident, "
                f"{idle:.2%} of a core when idle, "
                f"{1000 * (cpu_s(node) - start_cpu_s):.0f} ms for a status"
            )


def _await_networks(box: Box, prefixes: list[str]) -> None:
    eventually(lambda: loads.routed_networks(box) >= set(prefixes), "the networks", deadline_s=180)


def restarts() -> None:
    """The time for which a flow loses packets, when a node is stopped and at once started."""
    with network() as rig:
        client, relay, gateway = rig.chain(3)
        outside = outside_of(rig, gateway)

        def launch(box: Box) -> None:
            box.launch(*(GATEWAY if box is gateway else ()), settings=CLIENT)

        for box in (client, relay, gateway):
            launch(box)
        client.reaches(SERVER)
        with Stream(client, outside, SERVER) as uplink, Stream(gateway, client) as down:
            for name, box in {"client": client, "relay": relay, "gateway": gateway}.items():
                gaps_s = []
                for _ in range(ROUNDS):
                    uplink.flows(150)
                    firsts = uplink.sent, down.sent
                    box.stop()
                    launch(box)
                    box.wait_until_ready()
                    uplink.flows(150)
                    gaps_s.append(max(uplink.lost(firsts[0]), down.lost(firsts[1])) / PER_SECOND)
                print(f"{name} stopped and started: {max(gaps_s):.1f} s at worst, of {gaps_s}")


def _until_flowing(stream: Stream, disturb: Callable[[], object]) -> float:
    """Seconds from the start of a disturbance until a packet sent after its end arrives."""
    stream.flows(150)
    start = time.monotonic()
    disturb()
    stream.flows(1)
    return time.monotonic() - start


def faults() -> None:
    """How long a flow through a relay stops."""
    with network() as rig:
        a, b, c = boxes = rig.chain(3)
        rig.start(boxes)

        def remake() -> None:
            b.ip("link del mesh0")
            rig.add_radio(b, f"{b.address}/24")

        def restart(box: Box) -> None:
            box.stop(signal.SIGKILL)
            box.run("rm", "-rf", "/run/state")
            box.start()

        flush = "ip route flush table 654; ip rule del pref 654; nft flush ruleset"
        trials: dict[str, Callable[[], object]] = {
            "interface made anew": remake,
            "link down and up": lambda: b.ip("link set mesh0 down", "link set mesh0 up"),
            "routes, rule and nftables flushed": lambda: a.run("sh", "-c", flush),
            "relay killed and started": lambda: restart(b),
        }
        with Stream(a, c) as stream:
            for name, disturb in trials.items():
                worst_s = max(_until_flowing(stream, disturb) for _ in range(ROUNDS))
                print(f"{name}: {worst_s:.1f} s at worst")


def gateways() -> None:
    """How long a client takes to move to the spare gateway."""
    trials: dict[str, Callable[[Box, Box], object]] = {
        "uplink falls silent": silence,
        "uplink goes down": lambda _, gateway: gateway.ip("link set wan0 down"),
        "gateway leaves the mesh": lambda _, gateway: gateway.ip("link set mesh0 down"),
    }
    for name, disturb in trials.items():
        with network() as rig:
            one, client, two = boxes = rig.chain(3)
            outside = outside_of(rig, one, two)
            for box in boxes:
                box.launch(*(() if box is client else GATEWAY), settings=CLIENT)
            rig.settle(boxes)
            with Stream(client, outside, SERVER) as stream:
                stream.flows()
                used = one if gateway_of(client) == one.address else two
                print(f"{name}: {_until_flowing(stream, partial(disturb, outside, used)):.1f} s")


TRIALS = {trial.__name__: trial for trial in (floods, table, networks, faults, restarts, gateways)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trials", nargs="*", metavar="TRIAL", help=", ".join(TRIALS))
    names = parser.parse_args().trials or list(TRIALS)
    if unknown := set(names) - set(TRIALS):
        parser.error(f"no trial {', '.join(unknown)}; choose from {', '.join(TRIALS)}")
    try:
        for name in names:
            TRIALS[name]()
    except UserError as error:
        parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
