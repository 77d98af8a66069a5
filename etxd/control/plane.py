"""Everything through which a running daemon is watched and steered, as one object."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from functools import partial
from typing import Any, Protocol, Self

from etxd import __version__
from etxd.config.file import Config, changed_keys
from etxd.control import reports, requests, reservations
from etxd.control.feed import Feed, News
from etxd.control.fleet import FleetRequests
from etxd.control.listener import Listener
from etxd.control.log import set_level
from etxd.control.node import RunningNode
from etxd.control.notify import notify, watchdog_interval_s
from etxd.control.prometheus import MetricsServer, exposition
from etxd.control.server import MAX_CLIENTS, ControlServer
from etxd.control.unixsocket import listening_at
from etxd.errors import UserError

log = logging.getLogger("etxd")


class Examiner(Protocol):
    """The doctor inside the daemon."""

    def note(self, event: object) -> None: ...

    def report(self) -> list[dict[str, Any]]: ...

    async def run(self) -> None: ...


class ControlPlane:
    """Enter it before touching the kernel: it refuses to be a second daemon on one socket."""

    def __init__(
        self,
        config: Config,
        node: RunningNode,
        reload: Callable[[], Config],
        examiner: Callable[[RunningNode, Callable[[], Config]], Examiner],
    ) -> None:
        self.config = config
        self.node = node
        self.feed = Feed()
        self.examiner = examiner(node, lambda: self.config)
        self._read_config = reload
        self._started_at = node.now()
        self._metrics = MetricsServer(lambda: exposition(self.status(), reports.neighbors(node)))
        self._reloading = asyncio.Lock()
        self._watchdog: asyncio.TimerHandle | None = None
        self._cleanup = AsyncExitStack()

    async def __aenter__(self) -> Self:
        known = requests.HANDLERS | reservations.HANDLERS | FleetRequests().handlers
        handlers = {name: partial(handler, self) for name, handler in known.items()}
        async with AsyncExitStack() as stack:
            server = stack.enter_context(listening_at(self.config.control))
            listener = Listener(server, ControlServer(handlers, self.feed).serve, MAX_CLIENTS)
            stack.push_async_callback(listener.close)
            await self._metrics.move_to(self.config.prometheus)
            stack.push_async_callback(self._metrics.move_to, None)
            self._cleanup = stack.pop_all()
        return self

    async def __aexit__(self, *exception: object) -> None:
        notify("STOPPING=1")
        if self._watchdog:
            self._watchdog.cancel()
        await self._cleanup.aclose()

    def ready(self) -> None:
        config = self.config
        log.info(
            "etxd %s started: metric %s, %s, %s",
            __version__,
            config.settings.metric,
            "with authentication" if config.keys else "without authentication",
            f"settings from {config.file}" if config.file else "no configuration file",
        )
        self._warn()
        notify("READY=1")
        self._ping_watchdog()

    def publish(self, news: News) -> None:
        """Take each event, and each Release and Refuse once it has been carried out."""
        self.feed.publish(news)
        self.examiner.note(news)

    def status(self) -> reports.Report:
        uptime_s = self.node.now() - self._started_at
        status = reports.status(self.node, self.config, self.feed, uptime_s)
        return status | {"findings": self.examiner.report()}

    async def reload(self) -> None:
        with suppress(UserError):  # it is in the log
            await self.reload_or_raise()

    async def reload_or_raise(self) -> list[str]:
        """Take up the file's settings, all or none, and name the keys that changed."""
        async with self._reloading:
            try:
                config = self._read_config()
                await self._switch_to(config)
            except UserError as error:
                log.error("reload refused, and the old settings stay: %s", error)
                raise UserError(f"reload refused, and the old settings stay: {error}") from None
            changed, self.config = changed_keys(self.config, config), config
        set_level(config.log_level)
        log.info("reloaded; changed: %s", ", ".join(changed) or "nothing")
        self._warn()
        return changed

    async def _switch_to(self, config: Config) -> None:
        try:
            await self._metrics.move_to(config.prometheus)
            await self.node.apply(config)
        except UserError:
            await self._metrics.move_to(self.config.prometheus)
            await self.node.apply(self.config)
            raise

    def _warn(self) -> None:
        for warning in self.config.warnings():
            log.warning("%s", warning, extra={"topic": "configuration"})

    def _ping_watchdog(self) -> None:
        """From the event loop, so that whatever stops routing stops this too."""
        if interval_s := watchdog_interval_s():
            self._watchdog = asyncio.get_running_loop().call_later(interval_s, self._ping_watchdog)
            interfaces = (f"{each.name} {each.state}" for each in self.node.interfaces())
            notify("WATCHDOG=1", f"STATUS={reports.state(self.node)}: {', '.join(interfaces)}")
