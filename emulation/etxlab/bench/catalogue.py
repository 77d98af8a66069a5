"""Choosing trials and contenders by name."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from etxd.config.textfile import suggest
from etxd.errors import UserError
from etxlab.bench import (
    busy,
    choosing,
    costs,
    healing,
    large,
    moving,
    multicast,
    polling,
    prefixes,
    radio,
    reserved,
)
from etxlab.bench.trial import CONTENDERS, Contender, Trial
from etxlab.scenarios.generate import random_flows
from etxlab.scenarios.model import Scenario

T = TypeVar("T")

GROUPS = {
    "radio": radio.TRIALS,
    "healing": healing.TRIALS,
    "choosing": choosing.TRIALS,
    "costs": costs.TRIALS,
    "busy": (*busy.TRIALS, *polling.TRIALS, *reserved.TRIALS),
    "moving": moving.TRIALS,
    "large": large.TRIALS,
    "lans": prefixes.TRIALS,
    "multicast": multicast.TRIALS,
}
TRIALS = tuple(trial for group in GROUPS.values() for trial in group)


def choose_trials(
    names: Sequence[str], topology: Scenario | None, medium: str | None = None
) -> list[Trial]:
    """A name may be a group's. With no names, all that can be run."""
    known = {trial.name: (trial,) for trial in TRIALS} | GROUPS
    wanted = {trial.name for group in _choose(names, known, "trial") for trial in group}
    chosen = [trial for trial in TRIALS if trial.name in wanted or not wanted]
    for trial in chosen:
        if medium and medium not in trial.media and trial.name in _words(names):
            raise UserError(f"{trial.name} does not run on {medium}; use --medium {trial.medium}")
    if topology is None:
        if choosing.TOPOLOGY.name in _words(names):
            raise UserError("the topology trial needs a mesh; give it with --topology FILE")
        chosen = [trial for trial in chosen if trial is not choosing.TOPOLOGY]
    elif not random_flows(topology, choosing.MESH_FLOWS).flows:
        raise UserError(f"{topology.name} has no links good enough for flows; give another mesh")
    else:
        nodes = len(topology.nodes)
        chosen = [replace(t, nodes=nodes) if t is choosing.TOPOLOGY else t for t in chosen]
    return [replace(t, media=(medium,)) for t in chosen if medium in t.media] if medium else chosen


def choose_contenders(names: Sequence[str]) -> list[Contender]:
    """With no names, none: each trial then has its own."""
    return _choose(names, {contender.name: contender for contender in CONTENDERS}, "router")


def _words(names: Sequence[str]) -> list[str]:
    return [word.strip().lower() for name in names for word in name.split(",") if word.strip()]


def _choose(names: Sequence[str], known: Mapping[str, T], noun: str) -> list[T]:
    wanted = _words(names)
    for name in wanted:
        if name not in known:
            raise UserError(f"there is no {noun} {name!r}; {suggest(name, known)}")
    return [each for name, each in known.items() if name in wanted]
