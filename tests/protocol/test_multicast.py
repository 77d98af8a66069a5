"""Groups' trees, in virtual time."""

import pytest

from etxd.protocol.actions import InstallGroup, RemoveGroup
from etxd.protocol.addresses import Prefix, address_of
from etxd.protocol.events import GroupBlocked, GroupRefused, SearchStarted, TreeChanged
from etxd.protocol.multicast.records import LEAST_LIFETIME_S, MAX_GROUPS, MAX_OWN_GROUPS
from etxd.protocol.multicast.views import group_views
from etxd.protocol.wire.extensions import find
from etxd.protocol.wire.messages import Message, Probe
from etxd.protocol.wire.multicast import Group, Join, Member, Members, Multicast
from tests.protocol.mesh import FIG1, Mesh, line

GROUP = address_of("239.2.3.1")
EVERY = (Prefix.parse("224.0.0.0/4"), Prefix.parse("ff00::/8"))


class Groups(Mesh):
    def __init__(self, links, multicast=EVERY, **settings):
        super().__init__(links, multicast=multicast, **settings)
        self.run(20)

    def join(self, names, *groups):
        """Each node's groups from now on, one node after another."""
        for name in names:
            self.routers[name].multicast(self.now).set_joined(groups)
            self.call(name, "handle_timer")
            self.run(1)

    def view(self, name, group=GROUP):
        return next(
            (v for v in group_views(self.routers[name].multicast(self.now)) if v.group == group),
            None,
        )

    def leaders(self):
        return {name: self.name.get(self.view(name).leader) for name in self.routers}

    def tree(self):
        """The links that both ends copy packets to."""
        arcs = set()
        for name in self.routers:
            *_, last = None, *self.done(InstallGroup | RemoveGroup, name)
            arcs |= {(name, self.name[link.address]) for link in getattr(last, "links", ())}
        return " ".join(sorted(f"{a}-{b}" for a, b in arcs if a < b and (b, a) in arcs))


def test_the_tree_takes_the_best_links_and_only_those_between_members():
    mesh = Groups(FIG1, loss={"A-C": 0.5})
    mesh.join("SC", GROUP)
    mesh.run(5)
    assert mesh.tree() == "A-B A-S B-C"
    assert mesh.view("D").members == (mesh.address["S"], mesh.address["C"])
    mesh.join("C")
    assert mesh.tree() == ""
    mesh.join("S")
    assert mesh.view("D") is None


def test_members_come_and_go_without_moving_the_tree():
    mesh = Groups(line("ABCD"))
    mesh.join("DB", GROUP)
    mesh.join("A", GROUP)
    mesh.run(10)
    assert set(mesh.leaders().values()) == {"D"} and len(mesh.done(TreeChanged)) == 3


def test_a_node_that_does_not_relay_does_not_lead():
    mesh = Groups("A-B A-C B-D D-C", each={"A": {"relay": False}})
    mesh.join("ABC", GROUP)
    mesh.run(8)
    assert mesh.tree() == "A-B B-D C-D"


def test_each_side_of_a_partition_gets_a_tree_and_they_merge():
    mesh = Groups(line("ABCDEF"))
    mesh.join("ABCEF", GROUP)
    mesh.set_loss("C-D", 1)
    mesh.run_until(lambda: mesh.tree() == "A-B B-C E-F" and mesh.leaders()["E"] in ("E", "F"), 45)
    mesh.set_loss("C-D", 0)
    mesh.run_until(lambda: mesh.tree() == "A-B B-C C-D D-E E-F", 15)
    assert len(set(mesh.leaders().values())) == 1


def test_probes_mend_what_lost_messages_and_a_restart_have_left_out():
    mesh = Groups(line("ABC"))
    mesh.drop = lambda sent: isinstance(sent.message, Members | Join)
    mesh.join("AC", GROUP)
    mesh.run(5)
    mesh.drop = lambda sent: False
    mesh.run_until(lambda: mesh.tree() == "A-B B-C", 15)
    mesh.upgrade("B")
    mesh.actions = [each for each in mesh.actions if each[1] != "B"]
    mesh.run_until(lambda: mesh.tree() == "A-B B-C", 8)


def test_a_living_members_record_is_renewed_and_a_dead_ones_lapses():
    mesh = Groups(line("ABC"), probe_interval=5)
    mesh.run(30)
    mesh.join("AC", GROUP)
    mesh.stop("C")
    mesh.run(LEAST_LIFETIME_S + 30)
    assert mesh.view("B").members == (mesh.address["A"],)


def test_groups_past_the_limits_are_refused_with_the_reason_and_the_others_stay():
    mesh, many = Groups(line("ABC")), [GROUP + n for n in range(1, 2 * MAX_GROUPS)]
    mesh.join("A", *many[:MAX_OWN_GROUPS])
    mesh.join("A", GROUP, *many[:MAX_OWN_GROUPS])
    assert mesh.view("A").refusal == f"a node and its LANs may join {MAX_OWN_GROUPS} groups"
    mesh.join("B", *many[MAX_OWN_GROUPS:MAX_GROUPS])
    mesh.join("C", GROUP, many[0])
    assert mesh.view("C").refusal == f"the mesh carries at most {MAX_GROUPS} groups"
    assert mesh.view("C", many[0]).parent and len(mesh.done(GroupRefused)) == 2
    mesh.join("B")
    assert mesh.view("C").joined


@pytest.mark.parametrize("group", ["224.0.0.1", "224.0.0.18", "ff02::1:ff00:7", "ff02::1:2"])
def test_a_links_own_groups_are_never_carried(group):
    mesh = Groups("A-B", ipv6=True)
    mesh.join("A", address_of(group), mdns := address_of("ff02::fb"))
    assert [view.group for view in group_views(mesh.routers["B"].multicast(mesh.now))] == [mdns]


@pytest.mark.parametrize(
    "settings", [{"multicast": ()}, {"metric": "hops"}, {"behaviour": "paper"}]
)
def test_nothing_is_sent_without_the_setting_or_by_a_baseline(settings):
    mesh = Groups("A-B", **settings)
    if mesh.routers["A"].multicast(mesh.now):
        mesh.join("A", GROUP)
    record = (Member(mesh.address["B"], 1, False, 600), Group.of(GROUP, 1))
    mesh.inject("A", "B", Members(extensions=record))
    mesh.run(10)
    assert not mesh.messages(Message) and not mesh.done(InstallGroup)
    assert not any(find(sent.message.extensions, Multicast) for sent in mesh.messages(Probe))


def test_a_relay_without_the_setting_is_named():
    mesh = Groups("A-B B-C A-D D-E E-C", each={"B": {"multicast": ()}})
    mesh.join("AC", GROUP)
    mesh.run(5)
    assert mesh.done(GroupBlocked) == [GroupBlocked(mesh.link("C", "B"))]


def test_members_that_join_together_search_only_for_the_leader_that_remains():
    mesh = Groups(line("ABCDEFGH")).forget()
    for name in mesh.routers:
        mesh.routers[name].multicast(mesh.now).set_joined([GROUP])
        mesh.call(name, "handle_timer")
    mesh.run(5)
    assert {each.destination for each in mesh.done(SearchStarted)} == {mesh.address["A"]}
    assert mesh.tree() == line("ABCDEFGH")
