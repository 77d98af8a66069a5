"""Choosing trials and contenders by name."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from etxd.config.textfile import suggest
from etxd.errors import UserError
from etxlab.bench import choosing, costs, healing
from etxlab.bench.trial import CONTENDERS, Contender, Trial
from etxlab.scenarios.generate import random_flows
from etxlab.scenarios.model import Scenario

T = TypeVar("T")

TRIALS = (*healing.TRIALS, *choosing.TRIALS, *costs.TRIALS)


def choose_trials(names: Sequence[str], topology: Scenario | None) -> list[Trial]:
    """With no names, all that can be run."""
    chosen = _choose(names, {trial.name: trial for trial in TRIALS}, "trial")
    if topology is None:
        if names and choosing.TOPOLOGY in chosen:
            raise UserError("the topology trial needs a mesh; give it with --topology FILE")
        return [trial for trial in chosen if trial is not choosing.TOPOLOGY]
    if not random_flows(topology, choosing.MESH_FLOWS).flows:
        raise UserError(f"{topology.name} has no links good enough for flows; give another mesh")
    return [replace(t, nodes=len(topology.nodes)) if t is choosing.TOPOLOGY else t for t in chosen]


def choose_contenders(names: Sequence[str]) -> list[Contender]:
    return _choose(names, {contender.name: contender for contender in CONTENDERS}, "router")


def _choose(names: Sequence[str], known: Mapping[str, T], noun: str) -> list[T]:
    wanted = [word.strip().lower() for name in names for word in name.split(",") if word.strip()]
    for name in wanted:
        if name not in known:
            raise UserError(f"there is no {noun} {name!r}; {suggest(name, known)}")
    return [each for name, each in known.items() if name in wanted or not wanted]
