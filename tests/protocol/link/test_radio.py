"""What a radio's driver reports: it finds a cut sooner, and never breaks a link that works."""

import pytest

from etxd.protocol.events import LinkSuspected, NeighbourLost, RouteChanged
from etxd.protocol.link.stations import StationReport
from etxd.protocol.wire.messages import Notice, Probe
from tests.protocol.mesh import Mesh

BYPASS = "S-A A-B B-D A-X X-Y Y-B"


class Driver:
    """A's, of its link to B."""

    def __init__(self, links=BYPASS, busy=0.0):
        self.mesh, self.busy = Mesh(links).equip(retries=True).warm(70), busy
        self.counts = {"sent": 0, "retries": 1, "failed": 0}
        self.mesh.flow("S", "D")
        self.poll(10, passed=5)
        self.mesh.forget()

    def poll(self, seconds, passed=0, failed=0, retries=0):
        mesh, counts = self.mesh, self.counts
        for _ in range(round(10 * seconds)):
            mesh.run(0.1)
            counts["sent"] += passed + failed
            counts["failed"] += failed
            counts["retries"] += retries + 6 * failed
            for name in mesh.address:
                mesh.call(name, "note_channel", "mesh0", self.busy)
            mesh.call("A", "note_station", mesh.link("A", "B"), StationReport(**counts))


@pytest.mark.parametrize(("busy", "within_s"), [(0, 0.6), (0.95, 1)])
def test_a_cut_is_found_by_failing_frames_and_needs_no_pulses(busy, within_s):
    driver = Driver(busy=busy)
    driver.poll(25, passed=5)
    driver.mesh.forget().set_loss("A-B", 1)
    driver.poll(within_s, failed=3)
    assert driver.mesh.way("S", "D") == "S-A-X-Y-B-D"
    assert not driver.mesh.messages(Notice, "Y")


@pytest.mark.parametrize("polls", [1, 2, 3])
def test_a_burst_of_failures_that_spans_polls_costs_a_good_link_nothing(polls):
    driver = Driver()
    for _ in range(5):
        driver.poll(polls / 10, failed=8)
        driver.poll(2, passed=5)
    assert driver.mesh.neighbour("A", "B").etx == 1
    assert not driver.mesh.done((LinkSuspected, NeighbourLost, RouteChanged))


def test_collisions_move_no_route_and_raise_no_cost():
    driver = Driver(busy=0.9)
    mesh = driver.mesh
    mesh.drop = lambda sent: mesh.random.random() < (0.4 if sent.receiver is None else 0.2)
    driver.poll(60, passed=4, failed=1)
    assert mesh.way("S", "D") == "S-A-B-D" and mesh.neighbour("A", "B").etx < 1.2
    assert not mesh.done((LinkSuspected, NeighbourLost)) and not mesh.done(RouteChanged, "A")


def test_the_busier_the_channel_the_less_is_sent():
    sizes = []
    for busy in (0.0, 0.95):
        driver = Driver(busy=busy)
        driver.poll(120, passed=5)
        sent = driver.mesh.sent
        sizes.append(sum(len(s.data) for s in sent if not isinstance(s.message, Probe | Notice)))
    assert sizes[1] < 0.7 * sizes[0]


def test_retries_on_a_quiet_channel_move_the_flow_although_probes_pass():
    driver = Driver()
    driver.mesh.drop = lambda sent: sent.receiver and sent.message.NAME == "CHECK"
    driver.poll(2, passed=1, retries=4)
    assert driver.mesh.way("S", "D") == "S-A-X-Y-B-D"


def rated(rates_mbit, **more):
    mesh = Mesh(" ".join(rates_mbit)).equip(retries=True).warm(5)
    for pair, rate in rates_mbit.items():
        for name, other in (pair.split("-"), pair.split("-")[::-1]):
            report = StationReport(bit_rate_bps=rate * 10**6, **more)
            mesh.call(name, "note_station", mesh.link(name, other), report)
    mesh.warm().send("S", "D")
    mesh.run(1)
    return mesh


@pytest.mark.parametrize(("direct_mbit", "way"), [(6, "S-A-D"), (36, "S-D")])
def test_the_path_of_least_airtime_wins(direct_mbit, way):
    assert rated({"S-D": direct_mbit, "S-A": 54, "A-D": 54}).way("S", "D") == way


@pytest.mark.parametrize("mbit", [1, 54])
def test_where_rates_are_equal_the_cost_is_the_etx(mbit):
    assert rated({"S-A": mbit, "A-D": mbit}).route("S", "D").cost == 2


def test_a_node_with_only_slow_links_prices_them_as_the_rest_of_the_mesh_does():
    mesh = rated({"S-A": 6, "A-B": 6, "B-D": 54})
    assert mesh.neighbour("S", "A").cost == mesh.neighbour("B", "A").cost > 5


def test_the_expected_throughput_counts_before_a_bit_rate_that_is_overstated():
    mesh = rated({"S-D": 6, "S-A": 150, "A-D": 150}, throughput_bps=4_000_000)
    assert mesh.way("S", "D") == "S-D"


@pytest.mark.parametrize(("direct_dbm", "way"), [(-88, "S-A-D"), (-70, "S-D")])
def test_a_link_that_rate_control_has_not_tried_is_priced_by_its_signal(direct_dbm, way):
    mesh = Mesh("S-D S-A A-D").equip(retries=True).warm(5)
    for name, other in ("SD", "DS", "SA", "AS", "AD", "DA"):
        report = StationReport(signal_dbm=-60 if "A" in name + other else direct_dbm)
        mesh.call(name, "note_station", mesh.link(name, other), report)
    mesh.warm().send("S", "D")
    mesh.run(1)
    assert mesh.way("S", "D") == way


def test_one_faded_frame_hardly_moves_a_links_price():
    mesh = Mesh("A-B").equip(retries=True).warm()
    for signal_dbm in (-60, -60, -60, -88):
        mesh.call("A", "note_station", mesh.link("A", "B"), StationReport(signal_dbm=signal_dbm))
    assert mesh.neighbour("A", "B").cost == 1


def test_probes_that_collide_at_a_busy_node_raise_the_cost_at_neither_end():
    mesh = Mesh("A-B").equip(retries=True).warm(70)
    mesh.call("B", "note_channel", "mesh0", 0.9)
    mesh.set_loss("A>B", 0.6)
    mesh.run(40)
    assert max(mesh.neighbour(*ends).etx for ends in ("AB", "BA")) < 1.1


@pytest.mark.parametrize("strangers", [False, True])
def test_where_strangers_come_into_range_a_rating_follows_the_latest_probes(strangers):
    mesh = Mesh("A-B A-X A-Y").equip(retries=True)
    for pair in ("A-X", "A-Y") * strangers:
        mesh.set_loss(pair, 1)
    mesh.run(70)
    for pair in ("A-X", "A-Y"):
        mesh.set_loss(pair, 0)
    mesh.run(8)
    mesh.set_loss("A-B", 1)
    mesh.run(2)
    mesh.set_loss("A-B", 0)
    mesh.run(1.2)
    assert (mesh.neighbour("A", "B").etx > 1.15) == strangers
