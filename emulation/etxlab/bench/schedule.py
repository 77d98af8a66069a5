"""The trials as runs: a seed's contenders side by side, and as many as the machine can bear."""

import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import partial

from etxlab.bench.trial import SIM, SUBJECT, Conditions, Contender, Heat, Trial
from etxlab.harness.execution import Ended, Work, on_cores
from etxlab.harness.runs import Record, Run
from etxlab.live.daemons import CORES
from etxlab.result import LAG_WARNING_S
from etxlab.scenarios.model import Scenario

DAEMONS_PER_JOB = 50  # etxd with each of its behaviours, on a 5×5 grid


@dataclass(frozen=True)
class Round:
    """One seed of a trial, with a run for each contender."""

    trial: Trial
    contenders: tuple[Contender, ...]
    runs: tuple[Run, ...]

    @property
    def daemons(self) -> int:
        """Its load. The peers are small C programs, and count as a tenth."""
        weights = [1 if contender.is_etxd else 0.1 for contender in self.contenders]
        return round(self.trial.nodes * self.trial.activity * sum(weights))


def plan(
    trials: Sequence[Trial],
    contenders: Sequence[Contender],
    conditions: Conditions,
    seeds: int | None = None,
    first_seed: int = 1,
) -> list[Round]:
    """Those that need the machine to themselves first; then the largest, to pack well.

    With no contenders named, each trial has its own, and likewise its own number of seeds.
    """
    planned = []
    for trial in trials:
        for index in range(seeds or trial.runs):
            everyone = index < (seeds or trial.others_runs or trial.runs)
            able = trial.field_of(contenders)
            if entered := tuple(c for c in able if everyone or c.name == SUBJECT):
                runs = _runs(trial, entered, first_seed + index, conditions)
                planned.append(Round(trial, entered, tuple(runs)))
    return sorted(planned, key=lambda r: (not r.trial.alone, -r.trial.about_s * r.daemons))


def startable(waiting: Sequence[Round], running: Sequence[Round], jobs: int) -> Round | None:
    """The first that there is room for. One that fits nowhere runs when all else has ended."""
    if not running:
        return waiting[0] if waiting else None
    if jobs == 1 or any(each.trial.alone for each in (*running, *waiting[:1])):
        return None
    room = jobs * DAEMONS_PER_JOB - sum(each.daemons for each in running)
    return next((each for each in waiting if each.daemons <= room), None)


def in_rounds(
    rounds: Sequence[Round], conditions: Conditions, jobs: int, work: Work, runs: Sequence[Run]
) -> Ended:
    """The harness's workers for the runs of these rounds.

    Simulations take every core that they can get, so they wait until the real daemons are done.
    """
    waiting = [each for each in rounds if each.trial.medium != SIM]
    running: dict[Future[list[tuple[Run, Record]]], Round] = {}
    with ThreadPoolExecutor(len(rounds)) as threads:
        try:
            while waiting or running:
                while chosen := startable(waiting, list(running.values()), jobs):
                    waiting.remove(chosen)
                    running[threads.submit(_side_by_side, work, chosen)] = chosen
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    del running[future]
                    yield from future.result()
        finally:
            conditions.cancel.set()
    yield from on_cores(min(jobs, CORES), work, [run for run in runs if run.medium == SIM])


def _side_by_side(work: Work, chosen: Round) -> list[tuple[Run, Record]]:
    with chosen.trial.surroundings(), ThreadPoolExecutor(len(chosen.runs)) as threads:
        return list(zip(chosen.runs, threads.map(work, chosen.runs), strict=True))


def _runs(
    trial: Trial, contenders: Sequence[Contender], seed: int, conditions: Conditions
) -> Iterator[Run]:
    frame = Scenario(trial.name, trial.about_s, ())  # the trial brings its own nodes and flows
    turn = threading.Lock()
    for each in contenders:
        labels = {"trial": trial.name, "contender": each.name}
        run = Run(labels, frame, trial.medium, seed, conditions.settings)
        if trial.medium == SIM:  # for another process, which locks and events cannot reach
            spans = conditions.short, conditions.length
            yield replace(run, measure=partial(_simulate, trial, each, *spans))
        else:
            yield replace(run, measure=partial(_measure, trial, each, conditions, turn))


def _simulate(trial: Trial, contender: Contender, short: bool, length: float, run: Run) -> Record:
    conditions = Conditions(short, length=length, settings=run.settings)
    return _measure(trial, contender, conditions, threading.Lock(), run)


def _measure(
    trial: Trial, contender: Contender, conditions: Conditions, turn: threading.Lock, run: Run
) -> Record:
    heat = Heat(trial.name, contender, run.seed, conditions, turn, run.medium)
    values, lag_s = trial.measure(heat), heat.worst_lag_s
    late = [f"the lab fell {lag_s:.1f} s behind its schedule"] if lag_s > LAG_WARNING_S else []
    return {"values": values, "worst_lag_s": round(lag_s, 3), "warnings": late}
