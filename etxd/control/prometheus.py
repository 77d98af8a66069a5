"""Metrics in Prometheus's text format, and just enough HTTP to serve them."""

import asyncio
import math
import socket
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from http import HTTPStatus

from etxd.config.settings import Endpoint
from etxd.control.listener import Connection, Listener
from etxd.control.reports import Report
from etxd.errors import UserError

MAX_SCRAPERS = 32
FRESH_S = 1.0  # anyone who reaches the port may ask, so the tables are walked at most this often
CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
IP_FREEBIND = 15  # <linux/in.h>

Samples = Iterable[tuple[Mapping[str, str], float]]


def exposition(status: Report, neighbors: list[Report]) -> str:
    families = [*_node_families(status), *_link_families(status, neighbors), *_totals(status)]
    return "".join(families)


def _node_families(status: Report) -> Iterator[str]:
    about = {key: status[key] for key in ("version", "metric", "behaviour")}
    yield _family("info", "The daemon's version and mode.", [(about, 1)])
    for name, text, value in (
        ("routing", "1 if the node is routing.", status["state"] == "routing"),
        ("uptime_seconds", "Time since the daemon started.", status["uptime_s"]),
        ("neighbors", "Links that can carry routes.", status["neighbors"]),
        ("routes", "Valid routes.", status["routes"]),
        ("networks_withheld", "Own networks that are out of reach.", len(status["withheld"])),
        ("keys", "Authentication keys in use.", status["keys"]),
    ):
        yield _family(name, text, [({}, value)])
    networks = [({"state": state}, count) for state, count in status["networks"].items()]
    yield _family("networks", "Announced networks, for each prefix and owner.", networks)
    groups = [({"state": state}, count) for state, count in status["groups"].items()]
    yield _family("groups", "Multicast groups that have members, or were refused.", groups)
    working = [
        ({"interface": each["name"]}, each["state"] == "up") for each in status["interfaces"]
    ]
    yield _family("interface_up", "1 if the interface works.", working)


def _link_families(status: Report, neighbors: list[Report]) -> Iterator[str]:
    if status["metric"] == "hops":
        return  # nothing is measured
    links = [({"neighbor": n["address"], "interface": n["interface"]}, n) for n in neighbors]
    costs = [(labels, math.inf if n["etx"] is None else n["etx"]) for labels, n in links]
    yield _family("link_etx", "Expected transmissions on a link; 1 is perfect.", costs)
    ratios = [
        (labels | {"direction": direction}, ratio)
        for labels, neighbor in links
        for direction in ("forward", "reverse")
        if (ratio := neighbor[f"{direction}_delivery"]) is not None
    ]
    yield _family("link_delivery_ratio", "Share of probes that arrive; forward is out.", ratios)


def _totals(status: Report) -> Iterator[str]:
    dropped = [({"reason": reason}, count) for reason, count in status["dropped"].items()]
    yield _family("dropped_total", "Control datagrams dropped.", dropped)
    events = [({"event": kind}, count) for kind, count in status["events"].items()]
    yield _family("events_total", "Protocol events.", events)
    for name, count in status["counters"].items():
        yield _family(f"{name}_total", f"{name.replace('_', ' ').capitalize()}.", [({}, count)])


def _family(name: str, text: str, samples: Samples) -> str:
    kind = "counter" if name.endswith("_total") else "gauge"
    lines = [f"# HELP etxd_{name} {text}", f"# TYPE etxd_{name} {kind}"]
    for labels, value in samples:
        pairs = ",".join(f'{label}="{_escaped(word)}"' for label, word in labels.items())
        number = "+Inf" if value == math.inf else f"{value:.15g}"
        lines.append(f"etxd_{name}{{{pairs}}} {number}" if pairs else f"etxd_{name} {number}")
    return "\n".join(lines) + "\n"


def _escaped(word: str) -> str:
    return word.replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")


def response(head: bytes, render: Callable[[], str]) -> bytes:
    """The whole HTTP response to a request's head."""
    words = head.partition(b"\r\n")[0].split()
    if len(words) != 3 or not words[2].startswith(b"HTTP/1."):
        status = HTTPStatus.BAD_REQUEST
    elif words[0] not in (b"GET", b"HEAD"):
        status = HTTPStatus.METHOD_NOT_ALLOWED
    elif words[1].partition(b"?")[0] != b"/metrics":
        status = HTTPStatus.NOT_FOUND
    else:
        status = HTTPStatus.OK
    body = (render() if status == HTTPStatus.OK else "Use GET /metrics\n").encode()
    headers = (
        f"HTTP/1.1 {status.value} {status.phrase}\r\nContent-Type: {CONTENT_TYPE}\r\n"
        f"Content-Length: {len(body)}\r\nAllow: GET, HEAD\r\nConnection: close\r\n\r\n"
    )
    return headers.encode() + (b"" if words[:1] == [b"HEAD"] else body)


class MetricsServer:
    def __init__(self, render: Callable[[], str]) -> None:
        self._render = render
        self._endpoint: Endpoint | None = None
        self._listener: Listener | None = None
        self._page = ""
        self._page_time = -math.inf

    async def move_to(self, endpoint: Endpoint | None) -> None:
        """Listen there, and no longer where it did. None is nowhere."""
        if endpoint == self._endpoint:
            return
        if self._listener:
            await self._listener.close()
        self._endpoint = self._listener = None
        if endpoint:
            self._listener = Listener(_bind(endpoint), self._serve, MAX_SCRAPERS)
            self._endpoint = endpoint

    async def _serve(self, connection: Connection) -> None:
        try:
            head = await connection.read_until(b"\r\n\r\n")
        except asyncio.LimitOverrunError:
            head = b""
        await connection.send(response(head, self._fresh_page))

    def _fresh_page(self) -> str:
        if time.monotonic() - self._page_time >= FRESH_S:
            self._page, self._page_time = self._render(), time.monotonic()
        return self._page


def _bind(endpoint: Endpoint) -> socket.socket:
    server = None
    try:
        server = socket.socket(socket.AF_INET6 if ":" in endpoint.host else socket.AF_INET)
        server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        # At boot the address may not exist yet, and that must not keep the node from routing.
        server.setsockopt(socket.IPPROTO_IP, IP_FREEBIND, 1)
        server.bind(endpoint)
        server.listen()
    except OSError as error:
        if server:
            server.close()
        cause = error.strerror
        raise UserError(f"cannot serve metrics at {endpoint}: {cause}; change prometheus") from None
    return server
