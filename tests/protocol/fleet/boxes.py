"""A mesh whose nodes have names, and move to the addresses that they choose."""

from etxd.protocol.events import AddressMoved
from etxd.protocol.fleet.census import census
from etxd.protocol.fleet.claims import Lease
from tests.protocol.mesh import MESH, Mesh


class Boxes(Mesh):
    """`addresses` gives a host number, set by hand, or one with the patience of its lease."""

    def __init__(self, links, addresses=None, prefix=MESH, **options):
        self.given, self.leases, self.prefix = dict(addresses or {}), {}, prefix
        super().__init__(links, **options)

    def start(self, name, **more):
        number = self.given.pop(name, None)
        if number is not None:
            number, *patience = number if isinstance(number, tuple) else (number,)
            self.address[name] = MESH.address + number
            self.leases[name] = Lease(self.address[name], *patience) if patience else None
        super().start(name, **more)
        self.call(name, "reconfigure", self.settings[name], [self.prefix], self.keys.get(name, ()))
        self.introduce(name)

    def introduce(self, name):
        self.fleet(name).introduce(name, "1.2.3", self.leases.get(name))
        self.call(name, "fleet")

    def fleet(self, name):
        return self.routers[name].fleet(self.now)

    def roll_call(self, name, target=0, limit_s=15):
        done = []
        self.fleet(name).roll_calls.start(done.append, target)
        self.call(name, "fleet")
        self.took_s = self.run_until(lambda: done, limit_s)
        return done[0]

    def census(self, name):
        replies = self.roll_call(name)
        members = census(self.address[name], self.fleet(name).roster.claims.values(), replies)
        names = {address: name for name, address in self.address.items()}
        return {names[address]: member for address, member in members.items()}

    def rosters_agree(self):
        """Each names every node at its address."""
        wanted = {self.address[name]: name.encode() for name in self.routers}.items()
        rosters = (self.fleet(name).roster.claims for name in self.routers)
        return len(wanted) == len(self.routers) and all(
            a in claims and claims[a].node_name.rstrip(b"\0") == name
            for claims in rosters
            for a, name in wanted
        )

    def _carry_out(self, name, action):
        super()._carry_out(name, action)
        if isinstance(action, AddressMoved):
            self._at(self.now + 0.15, lambda: self._move(name, action.replacement))

    def _move(self, name, address):
        self.address[name], self.leases[name] = address, Lease(address)
        self.call(name, "set_interfaces", self.interfaces(name))
        self.introduce(name)

    def _transmit(self, name, send):
        """A unicast goes to a neighbour with that address, though others may have it too."""
        near = (b for a, b in self.loss if a == name)
        self.name |= {self.address[each]: each for each in near}
        super()._transmit(name, send)

    def path(self, source, destination):
        return super().path(source, destination) if self.flows else [source]


def grid(side):
    pairs = [((x, y), (x + 1, y)) for x in range(side - 1) for y in range(side)]
    pairs += [((x, y), (x, y + 1)) for x in range(side) for y in range(side - 1)]
    return " ".join(f"n{a[0]}_{a[1]}-n{b[0]}_{b[1]}" for a, b in pairs)


def names_in(links):
    return list(dict.fromkeys(links.replace("-", " ").split()))
