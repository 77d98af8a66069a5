"""The patterns of questions that a mesh in service carries."""

import random
from collections.abc import Iterable, Iterator, Sequence

from etxlab.bench.workload import Question

POLL_INTERVAL_S, POLL_SPACING_S = 20.0, 0.01

Span = tuple[float, float]  # from, until


def periodic(
    pairs: Iterable[Sequence[str]], per_s: float, span: Span, rng: random.Random
) -> Iterator[Question]:
    """Each pair asks at a steady rate, out of step with the others."""
    for source, destination in pairs:
        phase_s = rng.random() / per_s
        for at_s in _times((span[0] + phase_s, span[1]), per_s):
            yield Question(at_s, source, destination)


def to_one(
    names: Sequence[str], server: str, per_s: float, span: Span, rng: random.Random
) -> Iterator[Question]:
    return periodic([(name, server) for name in names if name != server], per_s, span, rng)


def poll(names: Sequence[str], monitor: str, span: Span) -> Iterator[Question]:
    for round_s in _times(span, 1 / POLL_INTERVAL_S):
        yield from in_turn(monitor, [name for name in names if name != monitor], round_s)


def in_turn(source: str, destinations: Sequence[str], from_s: float) -> Iterator[Question]:
    for index, destination in enumerate(destinations):
        yield Question(from_s + index * POLL_SPACING_S, source, destination)


def any_pairs(
    names: Sequence[str], per_s: float, span: Span, rng: random.Random
) -> Iterator[Question]:
    for at_s in _times(span, per_s):
        source, destination = rng.sample(names, 2)
        yield Question(at_s, source, destination)


def _times(span: Span, per_s: float) -> Iterator[float]:
    count = 0
    while (at_s := span[0] + count / per_s) < span[1]:
        yield at_s
        count += 1
