"""Small networks of real daemons, with the means to disturb them and to see what the kernel did."""

import json
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from etxd.control import client
from etxd.errors import UserError
from etxd.linux.holding.diversion import NEXT_HOPS
from etxd.protocol.addresses import format_address
from etxlab.live.namespace import Namespace, Sandbox

DEADLINE_S = 45
ETXD = [sys.executable, "-m", "etxd"]
CONTROL = "/run/etxd.sock"  # each namespace has a /run of its own
SO_RCVBUFFORCE = 33
NOWHERE = (None, *map(format_address, NEXT_HOPS.values()))


def eventually(condition, what, deadline_s=DEADLINE_S):
    """Wait until the condition gives a true value, and return that."""
    end = time.monotonic() + deadline_s
    while not (value := condition()):
        assert time.monotonic() < end, f"still waiting for {what}"
        time.sleep(0.1)
    return value


def family_of(address):
    return socket.AF_INET6 if ":" in address else socket.AF_INET


@contextmanager
def connection(client, server, address):
    """Both ends of a TCP connection."""
    family = family_of(address)
    with (
        server.socket(socket.SOCK_STREAM, bind=("", 0), family=family) as listener,
        client.socket(socket.SOCK_STREAM, family=family) as near,
    ):
        listener.listen()
        near.connect((address, listener.getsockname()[1]))
        with listener.accept()[0] as far:
            far.settimeout(DEADLINE_S)
            yield near, far


def transfer(sender, receiver, size=50_000):
    sender.sendall(bytes(size))
    while size:
        chunk = receiver.recv(size)
        assert chunk
        size -= len(chunk)


class Box(Namespace):
    """A host, which may run a daemon."""

    def __init__(self, sandbox, name, address):
        super().__init__(sandbox, name)
        self.name = name
        self.address = address
        self.daemon = None
        self._log = self.directory / "etxd.log"
        self._log.touch()
        # A new namespace copies the real host's settings, so say what the tests start from.
        self.sysctl(
            {
                "ipv6/conf/default/disable_ipv6": 1,
                "ipv4/ip_forward": 0,
                "ipv4/icmp_ratelimit": 0,
                **{f"ipv4/conf/{where}/rp_filter": 0 for where in ("all", "default")},
            }
        )
        self.ip("link set lo up")

    def launch(self, *arguments, settings="", interfaces=True, under=(), env=None):
        """Start the daemon without waiting for it."""
        config = self.write("etxd.toml", settings)
        paths = ["--config", config, "--control", CONTROL, "--state-dir", "/run/state"]
        command = [*under, *ETXD, "run", *paths, *(arguments or ["mesh0"] * interfaces)]
        self._log_start = len(self.log)
        with self._log.open("ab") as log:
            self.daemon = self.spawn(command, stdout=log, stderr=log, env=env)

    def start(self, *arguments, **options):
        self.launch(*arguments, **options)
        self.wait_until_ready()

    def wait_until_ready(self):
        def ready():
            assert self.daemon.poll() is None, f"{self.name}'s daemon ended: {self.log}"
            return " started: " in self.log[self._log_start :]

        eventually(ready, f"{self.name}'s daemon")

    def stop(self, how=signal.SIGTERM):
        self.daemon.send_signal(how)
        return self.daemon.wait(DEADLINE_S)

    def refusal(self, *arguments, **options):
        """The one line with which a daemon refuses to start."""
        before, running = self.log, self.daemon
        self.launch(*arguments, **options)
        status, self.daemon = self.daemon.wait(DEADLINE_S), running
        lines = self.log.removeprefix(before).splitlines()
        assert status == 1 and len(lines) == 1, (status, lines)
        return lines[0]

    def write(self, name, text):
        (self.directory / name).write_text(text)
        (self.directory / name).chmod(0o600)
        return f"/run/{name}"

    @property
    def log(self):
        return self._log.read_text()

    def ask(self, request, **arguments):
        return client.ask(self.directory / "etxd.sock", request, **arguments)

    def etxd(self, *words):
        return self.run(*ETXD, *words, "--control", CONTROL)

    def neighbours(self):
        return {entry["address"] for entry in self.ask("neighbors") if entry["etx"]}

    def counter(self, name):
        """One of the daemon's counters, or the number of events of one kind."""
        status = self.ask("status")
        return status["counters"].get(name, status["events"].get(name, 0))

    def resident_kb(self):
        status = Path(f"/proc/{self.daemon.pid}/status").read_text()
        return int(status.partition("VmRSS:")[2].split()[0])

    def open_descriptors(self):
        return len(list(Path(f"/proc/{self.daemon.pid}/fd").iterdir()))

    def _let_finish(self):
        """Held packets leave just before their route is in. An answer means that both are done."""
        with suppress(UserError):  # no daemon runs here
            self.ask("neighbors")

    def way_to(self, address, *selectors):
        """The next hop (or None) and the device that the kernel would use."""
        self._let_finish()
        process = self.spawn(
            ["ip", "-j", "route", "get", address, *selectors],
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        output, _ = process.communicate()
        (route,) = json.loads(output) if process.returncode == 0 else [{}]
        return route.get("gateway"), route.get("dev")

    def mesh_routes(self):
        """Destination and next hop of each route that the daemon has given the kernel."""
        self._let_finish()
        routes = json.loads(self.run("ip", "-j", "route", "show", "table", "all", "proto", "65"))
        hops = {route["dst"]: route.get("gateway") for route in routes}
        return {destination: hop for destination, hop in hops.items() if hop not in NOWHERE}

    def read_sysctl(self, key):
        return int(self.run("cat", f"/proc/sys/net/ipv4/{key}"))

    def kernel_state(self):
        keys = "ipv4/ip_forward ipv?/fwmark_reflect ipv?/conf ipv?/neigh"
        settings = f"cd /proc/sys/net && grep -rs . {keys} | sort"
        return {
            "routes": self.run("ip", "route", "show", "table", "all"),
            "rules": self.run("ip", "rule") + self.run("ip", "-6", "rule"),
            "addresses": self.run("ip", "-br", "address"),
            "neighbours": self.run("ip", "neighbour", "show", "nud", "permanent"),
            "links": self.run("ip", "-o", "link"),
            "nftables": self.run("nft", "--terse", "list", "ruleset"),  # set elements come and go
            "sysctls": self.run("sh", "-c", settings).splitlines(),
        }

    def socket(self, kind=socket.SOCK_DGRAM, protocol=0, bind=None, family=socket.AF_INET):
        sock = self.call(socket.socket, family, kind, protocol)
        sock.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 8 << 20)
        sock.settimeout(DEADLINE_S)
        if bind:
            sock.bind(bind)
        return sock

    def pings(self, address, *options):
        command = ["ping", "-n", "-c1", "-W1", *options, address]
        quiet = subprocess.DEVNULL
        return self.spawn(command, stdout=quiet, stderr=quiet).wait() == 0

    def reaches(self, address, *options):
        eventually(lambda: self.pings(address, *options), f"{self.name} to reach {address}")


class Rig:
    """Boxes a, b, c… at 10.0.0.1, 2, 3…, on a medium where only linked boxes hear each other."""

    def __init__(self):
        self.sandbox = Sandbox()
        self.boxes = []
        self._ports = count()
        self._air = Namespace(self.sandbox, "air")
        self._air.sysctl({"ipv6/conf/default/disable_ipv6": 1})
        self._air.ip("link add air up type bridge")
        self._set_links({})

    def box(self, netmask=24, radio=True):
        number = len(self.boxes) + 1
        box = Box(self.sandbox, chr(ord("a") + number - 1), f"10.0.0.{number}")
        self.boxes.append(box)
        if radio:
            self.add_radio(box, f"{box.address}/{netmask}")
        return box

    def add_radio(self, box, address, name="mesh0"):
        port = f"{box.name}-{next(self._ports)}"
        self._air.ip(
            f"link add {port} up master air type veth peer name {name} "
            f"netns /proc/self/fd/{box.net_fd}",
            pass_fds=[box.net_fd],
        )
        box.ip(*([f"addr add {address} dev {name}"] if address else []), f"link set {name} up")

    def cable(self, one, name, address, other, other_name, other_address):
        one.ip(
            f"link add {name} up type veth peer name {other_name} "
            f"netns /proc/self/fd/{other.net_fd}",
            f"addr add {address} dev {name}",
            pass_fds=[other.net_fd],
        )
        addressing = [f"addr add {other_address} dev {other_name}"] if other_address else []
        other.ip(*addressing, f"link set {other_name} up")

    def chain(self, length, **options):
        boxes = [self.box(**options) for _ in range(length)]
        self.link(*boxes)
        return boxes

    def link(self, *path, lose=None):
        """Join each box to the next. `lose` is an nftables match for the frames that are lost."""
        pairs = [(path[i].name, path[i + 1].name) for i in range(len(path) - 1)]
        self._set_links(self._links | {frozenset(pair): lose for pair in pairs})

    def cut(self, one, other):
        self.link(one, other, lose="")

    def _set_links(self, links):
        self._links = links
        rules = []
        for (one, other), lose in links.items():
            for source, target in ((one, other), (other, one)):
                link = f'iifname "{source}-*" oifname "{target}-*"'
                rules += [f"{link} {lose} drop"] * (lose is not None) + [f"{link} accept"]
        rules += [f'iifname "{box.name}-*" oifname "{box.name}-*" accept' for box in self.boxes]
        hook = "type filter hook forward priority 0; policy drop;"
        self._air.nft(
            "\n".join(["flush ruleset", "table bridge air { chain air {", hook, *rules, "}\n}\n"])
        )

    def start(self, boxes, *arguments, **options):
        """Start daemons, and wait until each can use the links to the others that it hears."""
        for box in boxes:
            box.launch(*arguments, **options)
        self.settle(boxes)

    def settle(self, boxes):
        for box in boxes:
            box.wait_until_ready()
        for box in boxes:
            heard = {
                other.address
                for other in boxes
                if self._links.get(frozenset({box.name, other.name}), "") is None
            }
            eventually(lambda b=box, h=heard: b.neighbours() >= h, f"{box.name}'s neighbours")
        for box in boxes:
            # A stream that began sooner would overflow the queue in which packets wait.
            eventually(lambda b=box: b.ask("status")["state"] != "starting", f"{box.name}'s start")


class Stream:
    """Numbered UDP datagrams from one box to another, for as long as the `with` block lasts."""

    _ports = count(7000)

    def __init__(self, source, sink, address=None, per_second=50):
        self.port = next(self._ports)
        self._target = (address or sink.address, self.port)
        family = family_of(self._target[0])
        self._sender = source.socket(family=family)
        self._receiver = sink.socket(bind=("", self.port), family=family)
        self._receiver.setblocking(False)
        self._interval_s = 1 / per_second
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._send)
        self._received = []
        self.sent = 0

    def _send(self):
        while not self._done.wait(self._interval_s):
            with suppress(OSError):  # then it counts as lost
                self._sender.sendto(self.sent.to_bytes(4), self._target)
            self.sent += 1

    @property
    def received(self):
        try:
            while True:
                self._received.append(int.from_bytes(self._receiver.recv(4)))
        except BlockingIOError:
            return self._received

    def flows(self, datagrams=10):
        """Wait until this many, sent from now on, have arrived."""
        first = self.sent
        eventually(lambda: sum(n >= first for n in self.received) >= datagrams, "the stream")

    def lost(self, since=0):
        """How many have gone missing, of those sent so far."""
        until = self.sent
        self.flows()
        return len(set(range(since, until)) - set(self.received))

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._done.set()
        self._thread.join()
        self._sender.close()
        self._receiver.close()
