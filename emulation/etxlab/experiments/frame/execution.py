"""Carries out the runs that an experiment still lacks."""

import sys
from collections.abc import Sequence
from functools import partial

from etxd.config.textfile import suggest
from etxd.errors import UserError
from etxlab.experiments.frame.model import Experiment, Plan, Record, Run
from etxlab.experiments.frame.store import Store, describe
from etxlab.live.session import LAG_WARNING_S
from etxlab.parallel import map_on_cores


def plan_runs(experiment: Experiment, plan: Plan, only: Sequence[str] = ()) -> list[Run]:
    """Seed by seed, so that an experiment cut short has covered every case alike.

    `only` holds LABEL=VALUE or LABEL=VALUE,VALUE.
    """
    runs = [run for seed in range(1, plan.seeds + 1) for run in experiment.runs(plan, seed)]
    for choice in only:
        label, _, wanted = choice.partition("=")
        labels = dict.fromkeys(key for run in runs for key in run.labels)
        if label not in labels:
            raise UserError(f"--only names no label: {label!r}; {suggest(label, labels)}")
        known = dict.fromkeys(str(run.labels[label]) for run in runs if label in run.labels)
        for value in wanted.split(","):
            if value not in known:
                raise UserError(f"no run has {label}={value!r}; choose from {', '.join(known)}")
        runs = [run for run in runs if str(run.labels.get(label)) in wanted.split(",")]
    return runs


def is_usable(record: Record | None) -> bool:
    """Not if the medium failed, nor if the lab's own flows and events ran late."""
    if record is None or not record.get("valid", True):
        return False
    return bool(record.get("details", {}).get("worst_lag_s", 0) <= LAG_WARNING_S)


def rejection(run: Run, record: Record) -> str:
    """Why a run is not used, on one line. Its saved record has the rest."""
    reasons = (warning.partition("\n")[0] for warning in record.get("warnings", ()))
    return f"{describe(run)}: {'; '.join(reasons)}"


def complete(runs: Sequence[Run], store: Store, jobs: int | None) -> None:
    """A run that was not valid is tried again. By default, real-time runs go one at a time."""
    waiting = [run for run in runs if not is_usable(store.load(run))]
    if not waiting:
        return
    if jobs is None and any(run.medium != "sim" for run in waiting):
        jobs = 1
    print(f"etxlab: {len(waiting)} of {len(runs)} runs to do", file=sys.stderr)
    outcomes = map_on_cores(partial(_carry_out, store), waiting, jobs)
    for done, (run, usable) in enumerate(zip(waiting, outcomes, strict=True), 1):
        verdict = "" if usable else ": not valid"
        print(f"{done}/{len(waiting)} {describe(run)}{verdict}", file=sys.stderr)


def _carry_out(store: Store, run: Run) -> bool:
    record = run.measure(run)
    store.save(run, record)
    return is_usable(record)
