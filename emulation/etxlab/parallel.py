"""Spread independent runs over this machine's cores, or over a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from typing import TypeVar

from etxd.errors import UserError

Job = TypeVar("Job")
Outcome = TypeVar("Outcome")

CONNECT_TIMEOUT_S = 10


def map_on_cores(
    work: Callable[[Job], Outcome], jobs: Sequence[Job], workers: int | None
) -> Iterator[Outcome]:
    """Outcomes in the order of the jobs."""
    workers = min(workers or len(os.sched_getaffinity(0)), len(jobs))
    return map(work, jobs) if workers <= 1 else _map_in_pool(work, jobs, workers)


def map_in_fresh_processes(
    work: Callable[[Job], Outcome], jobs: Sequence[Job]
) -> Iterator[Outcome]:
    """One job at a time, each in a process of its own."""
    # Not max_tasks_per_child: a pool that replaces its workers can start one while it is ended.
    for job in jobs:
        yield from _map_in_pool(work, [job], workers=1)


def _map_in_pool(
    work: Callable[[Job], Outcome], jobs: Sequence[Job], workers: int
) -> Iterator[Outcome]:
    others = set(multiprocessing.active_children())
    spawn = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(workers, spawn, initializer=_die_with_parent)
    try:
        # Not pool.map, whose cancelling of jobs races with the end of their processes.
        for future in [pool.submit(work, job) for job in jobs]:
            yield future.result()
    except BrokenExecutor:
        raise UserError("a worker was killed, perhaps for lack of memory; lower --jobs") from None
    finally:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        pool.shutdown()


def map_on_dask(
    work: Callable[[Job], Outcome], jobs: Sequence[Job], scheduler: str
) -> Iterator[Outcome]:
    from distributed import Client, KilledWorker

    try:
        client = Client(scheduler, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError):
        problem = f"no Dask scheduler answers at {scheduler!r}"
        raise UserError(f"{problem}; give its address as tcp://HOST:PORT") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=CONNECT_TIMEOUT_S)
            for future in client.map(work, jobs, pure=False):
                yield future.result()
        except TimeoutError:
            raise UserError(f"{scheduler} has no workers; start one with `dask worker`") from None
        except (KilledWorker, ImportError, RuntimeError) as error:
            cause = str(error).partition("\n")[0]
            remedy = "the scheduler and every worker need this version of etxd[dask]"
            raise UserError(f"the cluster failed ({cause}); {remedy}") from None


def _die_with_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends its workers

    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=wait, daemon=True).start()
