"""Running the trials: a run's contenders side by side, and as many runs as the machine can bear."""

import threading
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from functools import partial

from etxd.errors import UserError
from etxlab.bench.trial import SIM, SUBJECT, Conditions, Contender, Heat, Trial, Values
from etxlab.live.daemons import CORES
from etxlab.parallel import map_on_cores
from etxlab.scenarios.model import DaemonSettings

DAEMONS_PER_JOB = 50  # etxd with each of its behaviours, on a 5×5 grid


@dataclass(frozen=True)
class Run:
    trial: Trial
    seed: int
    contenders: tuple[Contender, ...]

    @property
    def daemons(self) -> int:
        """Its load. The peers are small C programs, and count as a tenth."""
        weights = [1 if contender.is_etxd else 0.1 for contender in self.contenders]
        return round(self.trial.nodes * self.trial.activity * sum(weights))


@dataclass(frozen=True)
class Outcome:
    """Of one heat."""

    trial: str
    contender: str
    seed: int
    values: Values = field(default_factory=dict)
    worst_lag_s: float = 0.0
    error: str | None = None


def plan(
    trials: Sequence[Trial], contenders: Sequence[Contender], runs: int | None, seed: int
) -> list[Run]:
    """Those that need the machine to themselves first; then the largest, to pack well.

    With no contenders named, each trial has its own.
    """
    planned = []
    for trial in trials:
        for index in range(runs or trial.runs):
            everyone = index < (runs or trial.others_runs or trial.runs)
            able = trial.field_of(contenders)
            if entered := tuple(c for c in able if everyone or c.name == SUBJECT):
                planned.append(Run(trial, seed + index, entered))
    return sorted(planned, key=lambda run: (not run.trial.alone, -run.trial.about_s * run.daemons))


def startable(waiting: Sequence[Run], running: Sequence[Run], jobs: int) -> Run | None:
    """The first run that there is room for. One that fits nowhere runs when all else has ended."""
    if not running:
        return waiting[0] if waiting else None
    if jobs == 1 or any(run.trial.alone for run in (*running, *waiting[:1])):
        return None
    room = jobs * DAEMONS_PER_JOB - sum(run.daemons for run in running)
    return next((run for run in waiting if run.daemons <= room), None)


def execute(
    runs: Sequence[Run], conditions: Conditions, jobs: int
) -> Generator[list[Outcome], None, None]:
    """Each run's outcomes, as it ends. Closing the iterator ends the runs under way.

    Simulations take every core that they can get, so they wait until the real daemons are done.
    """
    if live := [run for run in runs if run.trial.medium != SIM]:
        yield from _execute_live(live, conditions, jobs)
    simulated = [run for run in runs if run.trial.medium == SIM]
    heats = [(run.trial, each, run.seed) for run in simulated for each in run.contenders]
    work = partial(_simulate, conditions.short, conditions.length, conditions.settings)
    outcomes = map_on_cores(work, heats, min(jobs, CORES))
    for run in simulated:
        yield [next(outcomes) for _ in run.contenders]


def _execute_live(
    runs: Sequence[Run], conditions: Conditions, jobs: int
) -> Generator[list[Outcome], None, None]:
    waiting = list(runs)
    running: dict[Future[list[Outcome]], Run] = {}
    with ThreadPoolExecutor(len(runs)) as threads:
        try:
            while waiting or running:
                while run := startable(waiting, list(running.values()), jobs):
                    waiting.remove(run)
                    running[threads.submit(_play, run, conditions)] = run
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    del running[future]
                    yield future.result()
        finally:
            conditions.cancel.set()


def _play(run: Run, conditions: Conditions) -> list[Outcome]:
    turn = threading.Lock()
    heats = [Heat(run.trial.name, each, run.seed, conditions, turn) for each in run.contenders]
    with run.trial.surroundings(), ThreadPoolExecutor(len(heats)) as threads:
        return list(threads.map(lambda heat: _measure(run.trial, heat), heats))


def _simulate(
    short: bool, length: float, settings: DaemonSettings, heat: tuple[Trial, Contender, int]
) -> Outcome:
    trial, contender, seed = heat
    conditions = Conditions(short, length=length, settings=settings)
    return _measure(trial, Heat(trial.name, contender, seed, conditions, medium=SIM))


def _measure(trial: Trial, heat: Heat) -> Outcome:
    """A heat that fails is recorded as that, and costs no other its figures."""
    who = (trial.name, heat.contender.name, heat.seed)
    try:
        return Outcome(*who, trial.measure(heat), round(heat.worst_lag_s, 3))
    except (UserError, OSError) as error:
        return Outcome(*who, error=str(error))
