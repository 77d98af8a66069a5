"""Real routers and control planes on one event loop, joined by function calls and not a kernel."""

import asyncio
import io
import math
import random
import threading
from collections import Counter
from contextlib import AsyncExitStack, contextmanager, redirect_stderr, redirect_stdout
from ipaddress import IPv4Network
from typing import NamedTuple

from etxd.cli import main
from etxd.config.file import load_config, refuse_restart_keys
from etxd.control.node import InterfaceState
from etxd.control.plane import ControlPlane
from etxd.doctor.examiner import Examiner
from etxd.protocol.actions import Refuse, Release, Send
from etxd.protocol.addresses import Prefix, parse_address
from etxd.protocol.events import Event
from etxd.protocol.router import Router

MESH = "10.9.0.0/24"
WARM_UP_S = 20  # past the wait after a start, in every mode
QUICK = "net_diameter = 4\nrequest_retries = 1\n"


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


def etxd(*words):
    """Run a command in this process."""
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
    return Outcome(status, out.getvalue(), err.getvalue())


class Clock:
    """Moves in steps, so that on a busy machine it falls behind and no link seems to break."""

    STEP_S = 0.02

    def __init__(self):
        self.now = 0.0
        self.nodes = []

    def step(self):
        self.now += self.STEP_S
        for node in self.nodes:
            node.router.handle_timer(self.now)
            node.flush()

    async def run(self, seconds, pause_s):
        end = self.now + seconds
        while self.now < end:
            self.step()
            await asyncio.sleep(pause_s)


class MemoryNode:
    prefixes = (IPv4Network(MESH),)
    problems = ()

    def __init__(self, number, folder, settings, clock):
        self.address = f"10.9.0.{number}"
        self.file = folder / f"{number}.toml"
        self.file.write_text(settings)
        self.socket = folder / f"{number}.sock"
        self.flags = {"interfaces": ("mesh0",), "control": self.socket}
        self.config = load_config(self.file, self.flags)
        self.loop = asyncio.get_running_loop()
        self.counters = Counter(datagrams_sent=0)
        self.in_range = []
        self.clock = clock
        self.plane = ControlPlane(self.config, self, self.read_config, Examiner)
        self.router = Router(
            self.now(), self.config.settings, [Prefix.parse(MESH)], random.Random(number)
        )
        interface = self.config.interface("mesh0", parse_address(self.address))
        self.router.set_interfaces(self.now(), [interface])

    def read_config(self):
        config = load_config(self.file, self.flags)
        refuse_restart_keys(self.config, config)
        return config

    @property
    def uplink_costs(self):
        return {}

    @property
    def offers(self):
        return dict.fromkeys(self.config.settings.announce)

    def now(self):
        return self.clock.now

    def interfaces(self):
        return [InterfaceState("mesh0", self.address, "up")]

    async def apply(self, config):
        self.config = config
        self.router.reconfigure(self.now(), config.settings, [Prefix.parse(MESH)], config.keys)
        self.flush()

    def flush(self):
        for action in self.router.take_actions():
            if isinstance(action, Event | Release | Refuse):
                self.plane.publish(action)
            elif isinstance(action, Send):
                self.counters["datagrams_sent"] += 1
                for other in self.in_range:
                    self.loop.call_soon(other.hear, self.address, action)

    def hear(self, source, send):
        if send.broadcast or send.destination == parse_address(self.address):
            ends = {"source": parse_address(source), "destination": send.destination}
            self.router.receive(self.now(), send.data, interface="mesh0", ttl=send.ttl, **ends)
            self.flush()

    def etxd(self, *words):
        return etxd(*words, "--control", self.socket)

    def inside(self, function):
        """Call a function on the node's thread."""

        async def call():
            return function()

        return asyncio.run_coroutine_threadsafe(call(), self.loop).result()


@contextmanager
def chain(folder, *settings):
    """One node for each text of settings, in a line, running in a thread."""
    loop, stack = asyncio.new_event_loop(), AsyncExitStack()

    async def start():
        clock = Clock()
        nodes = [MemoryNode(n, folder, QUICK + text, clock) for n, text in enumerate(settings, 1)]
        clock.nodes = nodes
        for index, node in enumerate(nodes):
            node.in_range = nodes[max(index - 1, 0) : index] + nodes[index + 1 : index + 2]
            await stack.enter_async_context(node.plane)
        await clock.run(WARM_UP_S, pause_s=0)
        stack.callback(asyncio.create_task(clock.run(math.inf, Clock.STEP_S)).cancel)
        return nodes

    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    try:
        yield asyncio.run_coroutine_threadsafe(start(), loop).result()
    finally:
        asyncio.run_coroutine_threadsafe(stack.aclose(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
