"""One loop that makes the kernel's state equal to the wanted one, whatever disturbed it."""

import asyncio
import logging
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network
from typing import Protocol

from etxd.errors import UserError
from etxd.linux import netlink, nftables
from etxd.linux.arp import Announcer
from etxd.linux.host import Host, read_host
from etxd.linux.layout import NEEDS_PREFIX, Layout, survey
from etxd.linux.packets import RawSender
from etxd.linux.plan import RELEASE_TABLE, Plan
from etxd.linux.rights import check_rights
from etxd.linux.routes import Routes, Target
from etxd.linux.rules import Rules
from etxd.linux.ruleset import Ruleset, precedence
from etxd.linux.sysctls import Sysctls, wanted_settings
from etxd.linux.trap import Trap
from etxd.linux.udp import ControlPorts, Datagram
from etxd.linux.uplinks import Uplinks
from etxd.linux.watch import Watch
from etxd.protocol.addresses import Flow, Link, Prefix

log = logging.getLogger("etxd")

SETTLE_S = 0.1  # lets a burst of changes end, so that one pass and one log line answer it
RETRY_S = 1.0
AUDIT_S = 30.0  # some sysctls change without a notification


@dataclass(frozen=True)
class Wishes:
    """The part of the configuration that concerns the kernel, and may change while running."""

    interfaces: tuple[str, ...]
    prefix: IPv4Network | None
    announce: tuple[IPv4Network, ...]
    uplink_probes: tuple[IPv4Address, ...]
    measure: bool  # count bytes and stamp arrivals, which only ETT needs


class Listener(Protocol):
    def host_changed(self) -> None:
        """`layout`, `ports` or `uplink_faults` may be different now."""

    def datagram_received(self, interface: str, datagram: Datagram) -> None: ...

    def packet_trapped(self, packet: bytes) -> None: ...

    def failed(self, error: BaseException) -> None: ...


class Datapath:
    """Everything that etxd has in the kernel, from `start` to `close`."""

    def __init__(self, wishes: Wishes, table: int, port: int, listener: Listener) -> None:
        check_rights(port)
        self.layout = Layout()
        self.plan = Plan(table)
        self.counters = Counter(kernel_repairs=0, kernel_refusals=0)
        self._wishes, self._port, self._listener = wishes, port, listener
        self._dirty = asyncio.Event()
        self._one_pass = asyncio.Lock()
        self._started = False
        self._metered: tuple[Flow, ...] = ()
        self._problems: list[Exception] = []
        with ExitStack() as stack:
            self._nft = nftables.Table()
            stack.callback(self._nft.close)
            commands = netlink.Commands()
            stack.callback(commands.close)
            self.trap = Trap(commands, listener.packet_trapped, self._dirty.set)
            stack.callback(self.trap.close)
            self._sysctls = Sysctls(self._nft.read_notes())
            self._watch = Watch(commands, table, self._dirty.set)
            stack.callback(self._watch.close)
            self.raw = RawSender()
            stack.callback(self.raw.close)
            self._resources = stack.pop_all()
        self._routes = Routes(commands, lambda target: self.plan.way(target))
        self._rules = Rules(commands)
        self._arp = Announcer()
        self._uplinks = Uplinks(self._dirty.set)
        self.ports = ControlPorts(port, wishes.measure, listener.datagram_received, listener.failed)

    # What the protocol asks for. Routes are in place on return; nftables follows shortly.

    def set_route(self, destination: Prefix, hop: Link | None) -> None:
        had_learned = self.plan.has_learned_routes
        self._update(self.plan.set_route(destination, hop))
        if self.plan.has_learned_routes != had_learned:
            self._update_rules()

    def remove_route(self, destination: Prefix) -> None:
        had_learned = self.plan.has_learned_routes
        self._update(self.plan.remove_route(destination))
        if self.plan.has_learned_routes != had_learned:
            self._update_rules()

    @contextmanager
    def route_for_released(self, destination: Prefix, hop: Link) -> Iterator[None]:
        """A route that only released packets take, while new ones still go to the trap."""
        self._update(self.plan.set_route(destination, hop, RELEASE_TABLE))
        try:
            yield
        finally:
            self._update(self.plan.remove_route(destination, RELEASE_TABLE))

    def set_flow(self, flow: Flow, hop: Link | None, dscp: int | None) -> None:
        marked = self.plan.marked_flows()
        self._update(self.plan.set_flow(flow, hop, dscp))
        self._update_rules()
        if self.plan.marked_flows() != marked:
            self._dirty.set()

    def remove_flow(self, flow: Flow) -> None:
        if target := self.plan.remove_flow(flow):
            self._update_rules()
            self._update(target)
            self._dirty.set()

    def meter(self, flows: frozenset[Flow]) -> None:
        """Count these flows' bytes apart from the rest."""
        if flows != frozenset(self._metered):
            self._metered = tuple(sorted(flows, key=precedence))
            self._dirty.set()

    def _update(self, target: Target) -> None:
        if not self._routes.update(target):
            self.counters["kernel_refusals"] += 1
            self._dirty.set()

    def _update_rules(self) -> None:
        try:
            self._rules.update(self.plan.rules())
        except OSError:
            self.counters["kernel_refusals"] += 1
            self._dirty.set()

    # What the host is like.

    @property
    def uplink_faults(self) -> dict[IPv4Network, str | None]:
        return self._uplinks.faults()

    def read_usage(self) -> nftables.Usage:
        return self._nft.read_usage()

    def read_load(self) -> nftables.Load:
        return self._nft.read_load()

    @property
    def netlink_overflows(self) -> int:
        return self._watch.overflows

    # The loop.

    async def start(self) -> None:
        """The first pass. What the operator has to put right ends the daemon now, and only now."""
        await self._reconcile(strict=True)
        self._started = True

    async def reconfigure(self, wishes: Wishes) -> None:
        async with self._one_pass:
            self._wishes = wishes
        await self._reconcile()

    async def keep_reconciling(self) -> None:
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(RETRY_S if self._problems else AUDIT_S):
                    await self._dirty.wait()
            await asyncio.sleep(SETTLE_S)
            await self._reconcile()

    async def _reconcile(self, strict: bool = False) -> None:
        async with self._one_pass:
            self._dirty.clear()
            known = {str(problem) for problem in self._problems}
            self._problems = []
            with self._step("read the interfaces"):
                await self._compare_and_repair(strict)
            for problem in self._problems:
                if isinstance(problem, UserError) and strict:
                    raise problem
                # A kernel error counts only if it lasts: a device may have gone mid-pass.
                if isinstance(problem, UserError) != (str(problem) in known):
                    log.error("%s; trying again", problem)
            self._listener.host_changed()

    @contextmanager
    def _step(self, purpose: str) -> Iterator[None]:
        """One step's failure must not keep the others from their repairs."""
        try:
            yield
        except netlink.DumpInterrupted:
            self._dirty.set()
        except UserError as problem:
            self._problems.append(problem)
        except OSError as error:
            self._problems.append(OSError(f"cannot {purpose}: {error.strerror or error}"))

    async def _compare_and_repair(self, strict: bool) -> None:
        wishes, undone = self._wishes, Counter[str]()
        self._watch.main_table_matters = bool(wishes.announce)
        host = await read_host()
        layout = survey(host, wishes.interfaces, wishes.prefix, self.layout)
        for interface in layout.interfaces.values():
            if strict and interface.state == NEEDS_PREFIX:
                raise UserError(f"{interface.name} {interface.state}")
        mesh = tuple(link.index for link in layout.links)
        with self._step("check the uplinks"):
            await self._uplinks.reconcile(host, mesh, wishes.announce, wishes.uplink_probes)
        with self._step("set up the trap device"):
            undone["the trap device"] = self.trap.reconcile(host, layout.mtu)
        with self._step("open the UDP sockets"):
            self.ports.reconcile({link.name: link.index for link in layout.links})

        # The kernel drops an interface's routes when it goes down: that is nobody's tampering.
        host_is_same = layout == self.layout
        alive = {network: not fault for network, fault in self.uplink_faults.items()}
        self.layout = layout
        self._arp.reconcile(layout)
        self.plan.adopt(layout, self.trap.index, alive, wishes.uplink_probes)
        await self._repair_settings(host, mesh, undone)
        with self._step("set the routes"):
            undone["routes"] = await self._routes.reconcile(self.plan.targets) * host_is_same
        with self._step("set the rules"):
            undone["rules"] = self._rules.reconcile(self.plan.rules())
        if names := [name for name, count in undone.items() if count]:
            self.counters["kernel_repairs"] += 1
            log.warning("put back what something else had changed: %s", ", ".join(names))

    async def _repair_settings(
        self, host: Host, mesh: tuple[int, ...], undone: Counter[str]
    ) -> None:
        """The table goes first: it holds the notes from which sysctls can be restored."""
        changes = self._sysctls.prepare(host, wanted_settings(host, mesh, self._uplinks.indexes))
        ruleset = Ruleset(
            mesh,
            self.layout.prefixes,
            self._port,
            notes=tuple(self._sysctls.notes),
            marked=self.plan.marked_flows(),
            metered=self._metered if self._wishes.measure else None,
        )
        with self._step("load the nftables table"):
            undone["the nftables table"] = await self._nft.reconcile(ruleset)
        with self._step("set the sysctls"):
            undone["sysctls"] = self._sysctls.apply(host, changes)

    async def close(self) -> None:
        """Leave the kernel as it was before this daemon, and before any that was killed."""
        self.ports.close()
        self._arp.close()
        self._uplinks.close()
        self.plan = Plan(table=0)

        async def remove_rules() -> None:
            self._rules.reconcile(set())

        async def restore_sysctls() -> None:
            self._sysctls.restore(await read_host())

        async with self._one_pass:
            with self._resources:
                await self._insist(remove_rules)
                await self._insist(lambda: self._routes.reconcile(set))
                await self._insist(restore_sysctls)
                await self._insist(self._nft.remove)

    async def _insist(self, step: Callable[[], Awaitable[object]]) -> None:
        while True:
            try:
                await step()
            except netlink.DumpInterrupted:
                continue
            except (OSError, UserError) as error:
                # After a failed start, this would only repeat the line that says why.
                level = logging.WARNING if self._started else logging.DEBUG
                log.log(level, "could not clean up: %s", error)
            return
