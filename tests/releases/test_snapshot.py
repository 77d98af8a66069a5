"""A restart snapshot that the last release wrote gives today's core all of its routes at once."""

import json

import pytest

from etxd.protocol.addresses import Prefix
from tests.protocol.mesh import Mesh, line

LAN, DEFAULT = "192.168.1.0/24", "0.0.0.0/0"
TARGETS = ["D", "192.168.1.9", "192.0.2.9"]
WRITER = f"""
import json
from etxd.protocol.addresses import Prefix
from tests.protocol.mesh import Mesh, line

announce = tuple(map(Prefix.parse, {(LAN, DEFAULT)}))
mesh = Mesh(line("SABD"), each=dict(D=dict(announce=announce)), accept_default_route=True).warm()
for target in {TARGETS}:
    mesh.flow("S", target)
mesh.run(8)
print(json.dumps({{name: router.snapshot(mesh.now) for name, router in mesh.routers.items()}}))
"""


@pytest.fixture(scope="module")
def snapshots(last_release):
    return json.loads(last_release.python("-c", WRITER))


@pytest.mark.parametrize("target", TARGETS)
def test_every_node_routes_as_soon_as_it_starts(snapshots, target):
    assert {each["version"] for each in snapshots.values()} == {1}
    announce = tuple(map(Prefix.parse, (LAN, DEFAULT)))
    mesh = Mesh(line("SABD"), each={"D": {"announce": announce}}, accept_default_route=True)
    for name in snapshots:
        mesh.stop(name)
    mesh.run(snapshots["S"]["at"] + 0.5 - mesh.now)
    for name, snapshot in snapshots.items():
        mesh.start(name, snapshot=snapshot)
    assert mesh.way("S", "D") == "S-A-B-D"
    mesh.flow("S", target)
    assert mesh.gap_s("S", target, 30, end="D") < 0.5
