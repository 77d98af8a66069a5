"""The daemon's life: start, signals, stop."""

import asyncio
import gc
import signal
from collections.abc import Callable
from contextlib import AsyncExitStack

from etxd.config.file import Config
from etxd.control.plane import ControlPlane
from etxd.daemon.node import Daemon
from etxd.doctor.examiner import Examiner
from etxd.doctor.features import require_features
from etxd.linux.system.clock import BootClockLoop
from etxd.linux.system.tasks import in_background

STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


def run(config: Config, reload: Callable[[], Config]) -> int:
    """Route until SIGTERM or SIGINT. However it ends, the kernel is left as it was found."""
    require_features()
    with asyncio.Runner(loop_factory=BootClockLoop) as runner:
        runner.run(_serve(config, reload))
    return 0


async def _serve(config: Config, reload: Callable[[], Config]) -> None:
    loop = asyncio.get_running_loop()
    ended: asyncio.Future[None] = loop.create_future()
    hangup, stop = asyncio.Event(), asyncio.Event()
    ended.add_done_callback(lambda _: stop.set())
    loop.add_signal_handler(signal.SIGHUP, hangup.set)
    for number in STOP_SIGNALS:
        loop.add_signal_handler(number, stop.set)

    async with AsyncExitStack() as stack:
        node = Daemon(config, ended)
        stack.push_async_callback(node.close)
        plane = await stack.enter_async_context(ControlPlane(config, node, reload, Examiner))
        node.effects.publish = plane.publish
        stack.callback(ended.cancel)  # so that the node does no more, even after a failed start
        await node.kernel.start()
        gc.freeze()  # spares every later collection a walk through the imported modules
        gc.enable()
        plane.ready()
        for work in (
            node.kernel.keep_reconciling(),
            _reload_on(hangup, plane),
            plane.examiner.run(),
        ):
            stack.callback(in_background(work, node.failed).cancel)
        await stop.wait()
        if not ended.done():
            await node.leave()
        if ended.done():
            ended.result()  # raises what failed
    # The loop's handlers go with the loop, and an impatient second signal would spoil the status.
    signal.pthread_sigmask(signal.SIG_BLOCK, (*STOP_SIGNALS, signal.SIGHUP))


async def _reload_on(hangup: asyncio.Event, plane: ControlPlane) -> None:
    while True:
        await hangup.wait()
        hangup.clear()
        await plane.reload()
