"""Small scenarios, and ways to run and watch the lab from outside."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from etxlab.bench.peers import StaticLine
from etxlab.media.veth import open_session
from etxlab.options import RunOptions
from etxlab.scenarios.model import Node, Scenario

ETXLAB = (sys.executable, "-m", "etxlab")
PATIENCE_S = 120


def scenario(links, flows=(), events=(), duration_s=600):
    names = dict.fromkeys(name for link in links for name in (link.a, link.b))
    nodes = tuple(map(Node, names))
    return Scenario("test", duration_s, nodes, tuple(links), tuple(flows), tuple(events))


@contextmanager
def static_line(chain, **options):
    """The medium alone: the nodes, in their order, forward by fixed routes between the ends."""
    with open_session(chain, RunOptions(**options), StaticLine(len(chain.nodes))) as session:
        session.start()
        pin_neighbours(session)
        yield session


def pin_neighbours(session):
    """So that a lost ARP request cannot blur what a test counts."""
    nodes = session.network.nodes.values()
    for node in nodes:
        node.ip(*(f"neigh replace {n.address} lladdr {n.mac} dev mesh0" for n in nodes))


def etxlab(*arguments, **keywords):
    argv = [*ETXLAB, *map(str, arguments)]
    return subprocess.run(argv, capture_output=True, text=True, check=False, **keywords)


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (found := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.1)
    return found


def holders_of(namespaces):
    """The processes that are in any of these namespaces, or keep one open."""
    found = set()
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            links = [*(process / "ns").iterdir(), *(process / "fd").iterdir()]
            if namespaces & set(map(_target, links)):
                found.add(int(process.name))
    return found - {os.getpid()}


def _target(link):
    with suppress(OSError):
        return str(link.readlink())
    return None
