"""Background work whose failure must not pass unnoticed."""

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any


def in_background(
    work: Coroutine[Any, Any, None], failed: Callable[[BaseException], None]
) -> asyncio.Task[None]:
    def check(task: asyncio.Task[None]) -> None:
        if not task.cancelled() and (error := task.exception()):
            failed(error)

    task = asyncio.create_task(work)
    task.add_done_callback(check)
    return task
