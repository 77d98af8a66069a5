"""Carries out runs. One that fails is recorded as not valid, and costs no other its figures."""

import contextlib
import signal
import sys
import time
from collections.abc import Callable, Generator, Sequence
from functools import partial

from etxd.errors import UserError
from etxlab.harness.findings import Findings, is_usable
from etxlab.harness.runs import Record, Run
from etxlab.harness.store import Store, this_code
from etxlab.parallel import map_on_cores, map_on_dask
from etxlab.progress import progress

INTERRUPTED = 128 + signal.SIGINT  # the exit status after Ctrl-C

Work = Callable[[Run], Record]
Ended = Generator[tuple[Run, Record], None, None]
#: Decides where and when runs go. Closing what it returns ends those under way.
Workers = Callable[[Work, Sequence[Run]], Ended]


def on_cores(jobs: int | None, work: Work, runs: Sequence[Run]) -> Ended:
    """By default, runs in real time go one at a time, since they delay each other."""
    usual = 1 if any(run.is_real_time for run in runs) else None
    yield from zip(runs, map_on_cores(work, runs, jobs or usual), strict=True)


def on_dask(scheduler: str, work: Work, runs: Sequence[Run]) -> Ended:
    yield from zip(runs, map_on_dask(work, runs, scheduler), strict=True)


def carry_out(
    runs: Sequence[Run],
    workers: Workers,
    store: Store | None = None,
    each_time: Callable[[Findings], None] = lambda _: None,
) -> Findings:
    """Do the runs of which `store` has no valid record. After Ctrl-C, give those that had ended."""
    findings = Findings(Findings(store.load(runs)).usable if store else [])
    known = {id(run) for run, _ in findings.finished}
    waiting = [run for run in runs if id(run) not in known]
    if known and waiting:
        print(f"etxlab: {len(waiting)} of {len(runs)} runs to do", file=sys.stderr)
    began_s, ended = time.monotonic(), workers(partial(_attempt, this_code(), store), waiting)
    try:
        with contextlib.closing(ended), progress("done", len(waiting), "runs") as show:
            for count, (run, record) in enumerate(ended, 1):
                findings.finished.append((run, record))
                each_time(findings)
                if run.is_real_time:
                    verdict = "done" if is_usable(record) else "not valid"
                    when = f"at {(time.monotonic() - began_s) / 60:.1f} min"
                    print(f"[{count}/{len(waiting)}] {run}: {verdict} {when}", file=sys.stderr)
                else:
                    show(count)
    except KeyboardInterrupt:
        if not findings.finished:
            raise
        findings.interrupted = True
        done = len(findings.finished)
        print(f"etxlab: stopped after {done} of {len(runs)} runs", file=sys.stderr)
    places = {id(run): place for place, run in enumerate(runs)}
    findings.finished.sort(key=lambda each: places[id(each[0])])
    return findings


def _attempt(code: str, store: Store | None, run: Run) -> Record:
    try:
        if this_code() != code:
            raise UserError(f"its worker has etxd {this_code()}, not {code}; install the same code")
        record = run.measure(run)
    except (UserError, OSError) as error:
        record = {"valid": False, "warnings": [str(error)]}
    if store:
        store.save(run, record)
    return record
