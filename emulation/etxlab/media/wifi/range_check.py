"""Tries the air before a run: a misconfigured wmediumd lets every frame through, or none."""

import socket
import time
from collections.abc import Iterable
from contextlib import ExitStack, suppress

from etxd.errors import UserError
from etxlab.live.network import INTERFACE, Network
from etxlab.scenarios.model import Link

ETHERTYPE = 0x88B5  # IEEE 802's, for local experiments
BROADCAST = b"\xff" * 6
ROUND_S = 0.5
MIN_ROUNDS = 4
MAX_ROUNDS = 120
GOOD_LOSS = 0.5  # a link this good must be heard; it misses every round once in 10^36 runs

Pair = tuple[str, str]  # sender, hearer


def check_range(network: Network, links: Iterable[Link]) -> int:
    """Every station broadcasts. Returns how many ordered pairs were out of range, and silent."""
    loss: dict[Pair, float] = {}
    for link in links:
        loss[link.a, link.b], loss[link.b, link.a] = link.loss
    in_range = {pair for pair, share in loss.items() if share < 1}
    unheard = {pair for pair, share in loss.items() if share <= GOOD_LOSS}
    with ExitStack() as stack:
        radios = {n: stack.enter_context(node.call(_open)) for n, node in network.nodes.items()}
        for rounds in range(1, MAX_ROUNDS + 1):
            heard = _one_round(radios)
            if leaks := heard - in_range:
                sender, hearer = min(leaks)
                raise UserError(
                    f"station {hearer} hears {sender}, which is out of its range, so the losses "
                    "are not being applied; check that wmediumd is Mininet-WiFi's, and that it runs"
                )
            unheard -= heard
            if not unheard and rounds >= MIN_ROUNDS:
                return len(radios) * (len(radios) - 1) - len(in_range)
    sender, hearer = min(unheard)
    raise UserError(
        f"station {hearer} does not hear {sender}, which is in its range; look in `dmesg` for why"
    )


def _open() -> socket.socket:
    radio = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    radio.bind((INTERFACE, ETHERTYPE))
    return radio


def _one_round(radios: dict[str, socket.socket]) -> set[Pair]:
    for name, radio in radios.items():
        with suppress(OSError):  # it has yet to join the cell
            radio.sendto(name.encode() + b"\0", (INTERFACE, ETHERTYPE, 0, 0, BROADCAST))
    time.sleep(ROUND_S)
    heard = set()
    for name, radio in radios.items():
        with suppress(OSError):  # no more to read
            while frame := radio.recv(1024):
                heard.add((frame.partition(b"\0")[0].decode(), name))
    return heard
