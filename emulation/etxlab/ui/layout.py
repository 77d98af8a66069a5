"""Places for nodes that have none, so that distance on the page follows distance in hops."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from etxlab.scenarios.generate import SPACING_M
from etxlab.scenarios.model import Position

ROUNDS = 80
TURNS = 180  # ways to turn the finished picture, of which the one that fills a screen best is kept
SCREEN_SHAPE = 2.0  # width over height

Matrix = NDArray[np.float64]


def place(names: Sequence[str], pairs: Iterable[tuple[str, str]]) -> dict[str, Position]:
    """Stress majorization from a classical scaling. The same graph gets the same picture."""
    if len(names) < 2:
        return dict.fromkeys(names, (0.0, 0.0))
    hops = _hops(names, pairs)
    points = _turned(_relaxed(_scaled(hops), hops)) * SPACING_M
    if points[0, 0] > points[:, 0].mean():  # people read from the first node onwards
        points = -points
    points -= points.min(axis=0)
    return {
        name: (round(x, 1), round(y, 1))
        for name, (x, y) in zip(names, points.tolist(), strict=True)
    }


def _hops(names: Sequence[str], pairs: Iterable[tuple[str, str]]) -> Matrix:
    index = {name: number for number, name in enumerate(names)}
    hops = np.full((len(names), len(names)), np.inf)
    for a, b in pairs:
        hops[index[a], index[b]] = hops[index[b], index[a]] = 1
    np.fill_diagonal(hops, 0)
    for via in range(len(names)):
        np.minimum(hops, hops[:, via, None] + hops[via], out=hops)
    apart = np.isinf(hops)
    hops[apart] = hops[~apart].max() / 2 + 1.5  # islands lie beside the mainland
    return hops


def _scaled(hops: Matrix) -> Matrix:
    centring = np.eye(len(hops)) - 1 / len(hops)
    values, vectors = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    nudge = np.random.default_rng(1).normal(0, 0.01, (len(hops), 2))  # parts nodes that coincide
    points: Matrix = vectors[:, -2:] * np.sqrt(np.abs(values[-2:])) + nudge
    return points


def _relaxed(points: Matrix, hops: Matrix) -> Matrix:
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(axis=1)) - weights)
    for _ in range(ROUNDS):
        lengths = np.linalg.norm(points[:, None] - points, axis=2)
        pull = weights * hops / np.maximum(lengths, 1e-9)
        points = inverse @ (np.diag(pull.sum(axis=1)) - pull) @ points
    return points


def _turned(points: Matrix) -> Matrix:
    angles = np.linspace(0, np.pi, TURNS, endpoint=False)
    cos, sin = np.cos(angles), np.sin(angles)
    candidates = points @ np.array([[cos, sin], [-sin, cos]]).transpose(2, 0, 1)
    room = np.ptp(candidates, axis=1) @ (1, SCREEN_SHAPE)
    best: Matrix = candidates[room.argmin()]
    return best
