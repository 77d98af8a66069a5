"""No input may bring a traceback. FUZZ_ROUNDS=20000 runs these for longer."""

import gzip
import os
import random

import pytest

from etxd.protocol.wire.codec import encode
from etxd.protocol.wire.extensions import Interval, Renewal, Restarted, Token
from etxd.protocol.wire.messages import Check, Probe, RouteError, RouteReply, RouteRequest
from tests.capture import frames
from tests.capture.reading.test_reader import FRAMINGS
from tests.capture.story import Story, address, inspect

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "120"))
LIVE = (frames.DATA / "paper-live-ethernet.pcap").read_bytes()
EVERY_FRAMING = b"".join(
    [
        frames.section(),
        *(frames.interface(link, b"\x09\0\x01\0\x06\0\0\0") for link, _ in FRAMINGS.values()),
        *(frames.packet_block(f, n * 10**6, n) for n, (_, f) in enumerate(FRAMINGS.values())),
    ]
)


def survives(path):
    listing = inspect(path)
    analysis = inspect(path, "--summary", "--report", path.with_suffix(".html"))
    assert listing[0] == analysis[0] == inspect(path, "--summary", "--json")[0]
    assert listing[0] == 0 or listing[2].count("\n") == 1
    return listing[0] == 0


def damaged(content, dice):
    content = bytearray(content)
    for _ in range(dice.randint(1, 12)):
        at = dice.randrange(len(content))
        size = dice.choice([1, 1, 1, 2, 4])
        content[at : at + size] = dice.choice([bytes(size), b"\xff" * size, dice.randbytes(size)])
    return content[: dice.randrange(4 * len(content))]


@pytest.mark.parametrize(
    "sample", [LIVE, EVERY_FRAMING, gzip.compress(LIVE, mtime=0)], ids=["pcap", "pcapng", "gzip"]
)
def test_damaged_files(tmp_path, sample):
    path, readable = tmp_path / "damaged", 0
    for seed in range(ROUNDS // 2):
        path.write_bytes(damaged(sample, random.Random(seed)))
        readable += survives(path)
    assert readable


def nonsense(dice):
    """Well-formed, and from so few values that messages seem to belong together."""

    def node():
        return dice.choice([0, *map(address, (1, 2, 3, 4, 255))])

    def number():
        return dice.choice([0, 1, 2, 2**31, 2**32 - 1])

    extensions = [Renewal(True), Token(1), Restarted(number()), Interval(number())]
    common = {"extensions": tuple(dice.sample(extensions, dice.choice([0, 0, 1])))}
    route = common | {
        "originator": node(),
        "destination": node(),
        "destination_sequence": number(),
        "hop_count": dice.choice([0, 1, 2, 3, 255]),
        "etx": dice.choice([None, 0, 9999, 10_000, 20_000, 2**24 - 1, 2**32 - 1]),
    }
    heard = tuple((node(), dice.choice([0, 1, 10, 255])) for _ in range(3))
    return dice.choice(
        [
            RouteRequest(request_id=number(), originator_sequence=number(), **route),
            RouteReply(lifetime_ms=0, **route),
            RouteError(unreachable=((node(), number()),)),
            Probe(probe_id=0, originator=node(), originator_sequence=0, neighbours=heard, **common),
            Check(check_id=0, reply=dice.random() < 0.3, unanswered=dice.random() < 0.5),
        ]
    )


def test_messages_that_make_no_sense_together(tmp_path):
    for seed in range(ROUNDS // 6):
        dice, story = random.Random(seed), Story(tmp_path / "nonsense.pcap")
        for _ in range(200):
            sender, to = dice.randint(1, 4), dice.choice([1, 2, 3, 4, 255])
            time_s = dice.random() * [0, 1, 30][seed % 3]
            story.send(time_s, sender, to, encode(nonsense(dice)), ttl=dice.choice([0, 1, 2, 35]))
        assert survives(story.write())
