"""A progress line on stderr. It needs no extra, since the veth medium needs none."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

BAR_WIDTH = 30
REDRAW_S = 0.1
LOG_EVERY_S = 10.0  # when stderr is a file or a pipe


@contextmanager
def progress(label: str, total: float, unit: str = "s") -> Iterator[Callable[[float], None]]:
    """Gives a function to call with the amount done. The line goes when the amount is `total`."""
    terminal = sys.stderr.isatty()
    every_s = REDRAW_S if terminal else LOG_EVERY_S
    due_s = time.monotonic() + every_s

    def clear() -> None:
        if terminal:
            print("\r\033[K", end="", file=sys.stderr, flush=True)

    def show(done: float) -> None:
        nonlocal due_s
        if done >= total:
            clear()
        elif time.monotonic() >= due_s:
            due_s = time.monotonic() + every_s
            count = f"{done:.0f}/{total:.0f} {unit}"
            bar = ("#" * int(BAR_WIDTH * done / total)).ljust(BAR_WIDTH, ".")
            text = f"\r\033[K{label} [{bar}] {count}" if terminal else f"{label}: {count}\n"
            print(text, end="", file=sys.stderr, flush=True)

    try:
        yield show
    finally:
        clear()
