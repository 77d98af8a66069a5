"""Borders with another routing daemon, and default routes that hold for one source."""

from etxd.protocol.actions import Export, InstallRoute, RemoveRoute
from etxd.protocol.addresses import FROM, Prefix
from etxd.protocol.directory.border import ECHO_S
from tests.protocol.mesh import MESH, Mesh, line

FARM, OFFICE, PROVIDED = map(Prefix.parse, ("192.168.5.0/24", "172.16.1.0/24", "2001:db8:1::/48"))


def learn(mesh, border, *external):
    """The other daemon gives the border these routes."""
    mesh.call(border, "set_attached", external, (), external)


def exported(mesh, border):
    return mesh.done(Export, border)[-1].prefixes - {MESH}


def owners(mesh, prefix):
    views = mesh.routers["M"].networks(mesh.now)
    return {mesh.name[view.owner] for view in views if view.prefix == prefix}


def two_borders():
    mesh = Mesh(line("ABMF"))
    mesh.attach("F", FARM)
    learn(mesh, "A", OFFICE)
    learn(mesh, "B")
    mesh.run(10)
    return mesh


def test_a_border_exports_the_meshs_networks_but_not_another_borders():
    mesh = two_borders()
    assert exported(mesh, "A") == exported(mesh, "B") == {FARM}
    assert {view.prefix for view in mesh.routers["M"].networks(mesh.now)} == {FARM, OFFICE}


def test_a_network_that_comes_back_by_the_other_daemon_is_taken_only_long_after_it_has_gone():
    mesh = two_borders()
    learn(mesh, "B", FARM)
    mesh.run(5)
    assert owners(mesh, FARM) == {"F"}
    mesh.attach("F")
    mesh.run(ECHO_S - 1)
    assert (owners(mesh, FARM), exported(mesh, "A")) == (set(), set())
    mesh.run(20)
    assert (owners(mesh, FARM), exported(mesh, "A")) == ({"B"}, set())


def test_an_idle_owner_stays_exported_while_it_lives_and_no_longer():
    mesh = two_borders()
    exports = len(mesh.done(Export, "A"))
    mesh.run(300)
    assert len(mesh.done(Export, "A")) == exports
    mesh.stop("F")
    mesh.run_until(lambda: not exported(mesh, "A") and not exported(mesh, "B"), 40)


def test_a_lost_default_route_for_one_source_is_refused_before_the_plain_one_takes_over():
    sourced = Prefix(FROM | PROVIDED.address, PROVIDED.length)
    mesh = Mesh(line("GRSH"), ipv6=True, accept_default_route=True)
    mesh.attach("G", sourced)
    mesh.attach("H", Prefix.parse("::/0"))
    mesh.warm(30)
    assert mesh.tables["S"][sourced] == mesh.link("S", "R")
    mesh.attach("G")
    mesh.run(2)
    assert InstallRoute(sourced, None) in mesh.done(InstallRoute, "R")
    mesh.run_until(lambda: RemoveRoute(sourced) in mesh.done(RemoveRoute, "R"), 20)
