"""One loop that makes the kernel's state equal to the wanted one, whatever disturbed it."""

import asyncio
import logging
from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Protocol

from etxd.errors import UserError
from etxd.linux.edges import Edges, EdgeSurvey, plan_guard
from etxd.linux.holding import trap
from etxd.linux.holding.diversion import NEXT_HOPS, Diversion
from etxd.linux.holding.packets import RawSender
from etxd.linux.host.address import MeshAddress
from etxd.linux.host.devices import LOOPBACK, Host, read_host
from etxd.linux.host.ipv6 import MIN_MTU, Ipv6Addresses
from etxd.linux.host.layout import HostLayout, check_prefix_is_known, survey
from etxd.linux.host.sysctls import REFLECT_MARKS, Sysctls, wanted_settings
from etxd.linux.links.arp import Announcer
from etxd.linux.links.pacing import Pacer
from etxd.linux.links.udp import ControlPorts, Datagram
from etxd.linux.netfilter.nftables import Nftables, NftTable
from etxd.linux.netfilter.offload import OffloadedFlows
from etxd.linux.netfilter.ruleset import Ruleset, precedence
from etxd.linux.netfilter.usage import ByteCounts, TrafficTable, Usage
from etxd.linux.problems import Problems
from etxd.linux.routing import policy
from etxd.linux.routing.plan import Hop, HostContext, Plan
from etxd.linux.routing.routes import KernelRoutes, KernelWay, RouteKey
from etxd.linux.routing.rules import KernelRules, read_rules
from etxd.linux.settings import KernelSettings
from etxd.linux.system import netlink
from etxd.linux.system.rights import check_rights
from etxd.linux.watch import KernelWatch
from etxd.protocol.addresses import Address, Flow, Link, Prefix

log = logging.getLogger("etxd")

SETTLE_S = 0.1  # lets a burst of changes end, so that one pass and one log line answer it
RETRY_S = 1.0
AUDIT_S = 30.0  # some sysctls change without a notification
START_TRIES = 20  # on a host that never stops changing, the loop goes on trying
REST_FACTOR = 3  # a pass over large tables is followed by a rest this many times as long


class KernelListener(Protocol):
    def host_changed(self) -> None:
        """`layout`, `ports` or `edges` may be different now."""

    def datagram_received(self, interface: str, datagram: Datagram) -> None: ...

    def packet_trapped(self, packet: bytes) -> None: ...

    def failed(self, error: BaseException) -> None: ...


class Datapath:
    """Everything that etxd has in the kernel, from `start` to `close`."""

    def __init__(
        self, settings: KernelSettings, table: int, port: int, listener: KernelListener
    ) -> None:
        check_rights(port)
        self.layout = HostLayout()
        self.plan = Plan(table)
        self.edges = Edges()
        self.problems = Problems()
        self.counters = Counter(kernel_repairs=0, kernel_refusals=0)
        self._settings, self._table, self._port, self._listener = settings, table, port, listener
        self._dirty = asyncio.Event()
        self._one_pass = asyncio.Lock()
        self._started = self._interrupted = False
        self._metered: tuple[Flow, ...] = ()
        self._clashes: frozenset[Prefix] = frozenset()
        self._offloaded: OffloadedFlows | None = None
        self._resumed = False  # forwarding was turned on again, ahead of the next pass
        with ExitStack() as stack:
            self._nft = Nftables()
            stack.callback(self._nft.close)
            commands = netlink.Commands()
            stack.callback(commands.close)
            self.trap = trap.Trap(commands, listener.packet_trapped, self._dirty.set)
            stack.callback(self.trap.close)
            tables = {False: NftTable(self._nft, "ip"), True: NftTable(self._nft, "ip6")}
            self._sysctls = Sysctls(tables[False].read_notes())
            self._watch = KernelWatch(commands, table, self._dirty.set, self._resume_forwarding)
            stack.callback(self._watch.close)
            self.raw = RawSender()
            stack.callback(self.raw.close)
            self._resources = stack.pop_all()
        self._traffic = {ipv6: TrafficTable(each) for ipv6, each in tables.items()}
        self._routes = KernelRoutes(commands, lambda target: self.plan.way(target))
        self._rules = KernelRules(commands)
        self._addresses = Ipv6Addresses(commands)
        self.mesh_address = MeshAddress(commands)
        self._diversion = Diversion(self._nft, commands)
        self._arp = Announcer()
        self._pacer = Pacer(commands)
        self._survey = EdgeSurvey(commands, self._dirty.set)
        self.ports = ControlPorts(port, listener.datagram_received, listener.failed)

    # What the protocol asks for. Routes are in place on return; nftables follows shortly.

    def set_routes(self, hops: Mapping[Prefix, Hop | None]) -> None:
        """None removes a route."""
        with self.routes_planned(hops):
            pass

    @contextmanager
    def routes_planned(self, hops: Mapping[Prefix, Hop | None]) -> Iterator[None]:
        """`plan` has the new routes inside the block, and the kernel gets them at its end."""
        learned = self.plan.learned()
        targets = [self.plan.set_route(*each) for each in hops.items()]
        yield
        self._update(targets)
        if self.plan.learned() != learned:
            self._update_rules()
            self._note_standby()

    def _note_standby(self) -> None:
        """A backup has a learned default route only while another gateway is cheaper."""
        self._survey.uplinks.stand_by(self.plan.defaults if self._settings.gateway_cost else ())

    def export(self, prefixes: frozenset[Prefix]) -> None:
        """The mesh's networks, for another daemon to learn."""
        self._update(self.plan.export(prefixes))

    def set_clashes(self, networks: frozenset[Prefix]) -> None:
        """The host's own networks that overlap one which another node announces."""
        if networks != self._clashes:
            self._clashes = networks
            self._dirty.set()

    def announce_again(self) -> None:
        self._arp.reconcile(HostLayout())
        self._arp.reconcile(self.layout)

    def look_again(self) -> None:
        self._dirty.set()

    def set_release_route(self, destination: Address, hop: Link | None) -> None:
        """A route that only released packets take, while new ones still go to the trap."""
        self._update([self.plan.set_release_route(destination, hop)])

    def set_flow(self, flow: Flow, hop: Link | None, dscp: int | None) -> None:
        marked = self.plan.marked_flows()
        self._update([self.plan.set_flow(flow, hop, dscp)])
        self._update_rules()
        if self.plan.marked_flows() != marked:
            self._dirty.set()

    def remove_flow(self, flow: Flow) -> None:
        if target := self.plan.remove_flow(flow):
            self._update_rules()
            self._update([target])
            self._dirty.set()

    def meter(self, flows: frozenset[Flow]) -> None:
        """Count these flows' bytes apart from the rest."""
        if flows != frozenset(self._metered):
            self._metered = tuple(sorted(flows, key=precedence))
            self._dirty.set()

    def pace(self, paces: Mapping[str, int]) -> None:
        """Hold these interfaces' unreserved traffic to so many bit/s."""
        if self._pacer.want(paces):
            self._dirty.set()

    def _update(self, targets: Iterable[RouteKey]) -> None:
        if refusals := self._routes.update(targets):
            self.counters["kernel_refusals"] += len(refusals)
            self._dirty.set()

    def _update_rules(self) -> None:
        try:
            self._rules.update(self.plan.rules())
        except (OSError, UserError):
            self.counters["kernel_refusals"] += 1
            self._dirty.set()

    # What the traffic is like.

    def read_usage(self) -> Usage:
        usage = Usage(Counter(), Counter(), set(), set())
        for table in self._traffic.values():
            table.add_usage(usage)
        if self._offloaded:
            self._offloaded.add_usage(usage, lambda each: isinstance(self.plan.hop_to(each), Link))
        for counts in (usage.sent_to, usage.relayed_to):
            counts.update(self.plan.sources_in_use(counts))
        return usage

    def read_load(self) -> ByteCounts:
        load = ByteCounts(Counter(), Counter())
        for table in self._traffic.values():
            table.add_load(load)
        return load

    @property
    def netlink_overflows(self) -> int:
        return self._watch.overflows

    # The loop.

    async def start(self) -> None:
        """The first pass. What the operator has to put right ends the daemon now, and only now."""
        await self._whole_pass()
        if self._settings.announce:
            await self._survey.uplinks.first_answers()
            await self._whole_pass()
        self._started = True
        self._listener.host_changed()
        self.trap.start_reading()

    async def _whole_pass(self) -> None:
        """A start on half a reading of the host would be ready with no routes, or withdraw some."""
        for _ in range(START_TRIES):
            self._interrupted = False
            await self._reconcile(strict=True)
            if not self._interrupted:
                return

    async def reconfigure(self, settings: KernelSettings) -> None:
        async with self._one_pass:
            self._settings = settings
        await self._reconcile()

    async def keep_reconciling(self) -> None:
        loop, rest_s = asyncio.get_running_loop(), 0.0
        while True:
            await asyncio.sleep(rest_s)
            with suppress(TimeoutError):
                async with asyncio.timeout(RETRY_S if self.problems.texts else AUDIT_S):
                    await self._dirty.wait()
            await asyncio.sleep(SETTLE_S)
            began = loop.time()
            await self._reconcile(disturbed=bool(self.problems.texts))
            rest_s = min(REST_FACTOR * (loop.time() - began - SETTLE_S), RETRY_S)

    async def _reconcile(self, strict: bool = False, disturbed: bool = True) -> None:
        async with self._one_pass:
            disturbed |= self._dirty.is_set()
            self._dirty.clear()
            with self._step("read the interfaces"):
                await self._compare_and_repair(strict, disturbed)
            self.problems.end_pass(strict)
            if self._started:
                self._listener.host_changed()

    @contextmanager
    def _step(self, purpose: str) -> Iterator[None]:
        """One step's failure must not keep the others from their repairs."""
        try:
            yield
        except netlink.DumpInterrupted:
            self._interrupted = True
            self._dirty.set()
        except (UserError, OSError) as error:
            self.problems.add(purpose, error)

    async def _compare_and_repair(self, strict: bool, disturbed: bool) -> None:
        settings, undone = self._settings, Counter[str]()
        self._watch.set_scope(
            settings.ipv6, all_tables=bool(settings.announce or settings.other_tables)
        )
        host = await read_host()
        with self._step("set the mesh address"):
            if self.mesh_address.reconcile(host, settings):
                host = await read_host()
        layout = survey(host, settings.interfaces, settings.prefix, self.layout)
        if strict:
            check_prefix_is_known(layout, settings.interfaces)
        trap_mtu = max(layout.mtu, MIN_MTU if settings.ipv6 else 0)
        with self._step("set up the trap device"):
            undone["the trap device"] = self.trap.reconcile(host, trap_mtu)
        layout = replace(layout, trap_index=self.trap.index)
        with self._step("open the UDP sockets"):
            self.ports.reconcile({link.name: link.index for link in layout.links})
        # The kernel drops an interface's routes when it goes down: that is nobody's tampering.
        host_is_same = layout == self.layout
        with self._step("set up the way to the trap"):
            undone["the nftables table"] = await self._diversion.prepare(layout, settings.families)
        with self._step("look for flowtables"):
            wanted = self._nft.host_has_flowtable()
            self._offloaded = (self._offloaded or OffloadedFlows()) if wanted else None
        with self._step("pace unreserved traffic"):
            self._pacer.reconcile(host)
        self.raw.marks = policy.free_marks(
            rule for ipv6 in settings.families for rule in read_rules(ipv6)[1]
        )
        edges = await self._survey.read(host, layout, settings)
        # The kernel says where a packet from the mesh would go only once it forwards.
        if await self._repair_settings(host, layout, edges, undone) and settings.announce:
            edges = await self._survey.read(host, layout, settings)
            await self._repair_settings(host, layout, edges, undone)
        with self._step("set the IPv6 addresses"):
            changed = self._addresses.reconcile(host, layout if settings.ipv6 else HostLayout())
            undone["IPv6 addresses"] = changed * host_is_same
        disturbed |= self.plan.adopt(self._context(host, layout, edges, trap_mtu))
        self.layout, self.edges = layout, edges
        self._note_standby()
        self._arp.reconcile(layout)
        with self._step("set the routes"):
            if disturbed:  # routes never change without a notification, and there may be many
                undone["routes"] = await self._routes.reconcile(self.plan.targets) * host_is_same
            await self._diversion.tidy()
        with self._step("set the rules"):
            undone["rules"] = self._rules.reconcile(self.plan.rules())
        if names := [name for name, count in undone.items() if count]:
            self.counters["kernel_repairs"] += 1
            log.warning("put back what something else had changed: %s", ", ".join(names))

    async def _repair_settings(
        self, host: Host, layout: HostLayout, edges: Edges, undone: Counter[str]
    ) -> bool:
        """The table goes first: it guards what forwarding opens, and holds the notes from which
        sysctls can be restored. Returns whether any sysctl was wrong."""
        settings, mesh = self._settings, tuple(link.index for link in layout.links)
        forwarders = (edges.forwarders & host.links.keys()) - {LOOPBACK}
        sysctls = wanted_settings(host, mesh, forwarders, layout.trap_index)
        if settings.ipv6:
            with self._step("turn on IPv6"):
                sysctls += self._sysctls.ipv6_settings(host, mesh, layout.trap_index)
        if settings.has_default_routes:
            sysctls += [REFLECT_MARKS[ipv6] for ipv6 in settings.families]
        changes = self._sysctls.prepare(host, sysctls)
        for ipv6, table in self._traffic.items():
            with self._step("load the nftables table"):
                wanted = (
                    self._ruleset(host, layout, edges, ipv6) if ipv6 in settings.families else None
                )
                undone["the nftables table"] += await table.reconcile(wanted)
        with self._step("set the sysctls"):
            undone["sysctls"] += self._sysctls.apply(host, changes) + self._resumed
        self._resumed = False
        return bool(changes)

    def _resume_forwarding(self) -> None:
        self._resumed |= self._sysctls.resume_forwarding()

    def _ruleset(self, host: Host, layout: HostLayout, edges: Edges, ipv6: bool) -> Ruleset:
        settings, ends = self._settings, tuple(each for each in edges.ends if each.is_ipv6 == ipv6)
        opened, trusted = self._sysctls.forwarding(host, ipv6)
        common = Ruleset(
            tuple(link.index for link in layout.links),
            paced=self._pacer.paced,
            ipv6=ipv6,
            accepted=tuple(prefix for prefix in settings.accept if prefix.is_ipv6 == ipv6),
            metered=() if settings.measure else None,
            ends=ends if settings.has_default_routes else None,
            diverted_hop=NEXT_HOPS[ipv6] if self._diversion.link else 0,
            guard=plan_guard(edges, host, layout, settings, ipv6, opened, trusted, self._clashes),
            marks=self.raw.marks,
        )
        if ipv6:
            return common
        return replace(
            common,
            prefixes=tuple(map(Prefix.of, layout.prefixes)),
            port=self._port,
            notes=tuple(self._sysctls.notes),
            marked=self.plan.marked_flows(),
            metered=self._metered if settings.measure else None,
        )

    def _context(self, host: Host, layout: HostLayout, edges: Edges, trap_mtu: int) -> HostContext:
        settings, mesh = self._settings, tuple(map(Prefix.of, layout.prefixes))
        by = self._diversion.link
        rules = policy.RulePlan(
            self._table,
            mesh,
            tuple(link.name for link in layout.links),
            {ipv6: policy.lead_over(read_rules(ipv6)[1], mesh) for ipv6 in settings.families},
            announces=bool(settings.announce),
            yielding=edges.rival_defaults | edges.costs.keys(),
            uplink_addresses=edges.uplink_addresses(host),
            underlays=edges.underlays,
            marks=self.raw.marks,
            has_lans=settings.accept_default_route or any(each.length for each in edges.offers),
            diverted_by=by.name if by else None,
        )
        traps = {
            ipv6: KernelWay(by.index, NEXT_HOPS[ipv6], mtu=trap_mtu)
            if by
            else KernelWay(layout.trap_index)
            for ipv6 in settings.families
        }
        sources = edges.ipv6_sources(host)
        return HostContext(
            rules, layout, traps, edges.kept, edges.rival_ways, edges.external, sources
        )

    async def close(self) -> None:
        """Leave the kernel as it was before this daemon, and before any that was killed."""
        self.ports.close()
        self._arp.close()
        self._survey.uplinks.close()
        self.plan = Plan(table=0)

        async def remove_rules() -> None:
            self._rules.reconcile(set())

        async def restore_interfaces() -> None:
            host = await read_host()
            self._addresses.reconcile(host, HostLayout())
            self.mesh_address.reconcile(host, None)
            self._sysctls.restore(host)
            self._diversion.remove_neighbours()
            self._pacer.want({})
            self._pacer.reconcile(host)

        async with self._one_pass:
            with self._resources:
                await self._insist(remove_rules)
                await self._insist(lambda: self._routes.reconcile(tuple))
                await self._insist(restore_interfaces)
                await self._insist(self._nft.remove_all)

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
