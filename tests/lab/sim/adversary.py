"""What may happen to a node at any time, made to happen at the worst one."""

from etxd.protocol.addresses import Link
from etxd.protocol.events import Cause
from etxd.protocol.wire.codec import encode
from etxd.protocol.wire.extensions import Issued
from etxd.protocol.wire.messages import RouteReply
from etxlab.media.sim.frames import Datagram, Frame
from etxlab.media.sim.node import INTERFACE


def tell(network, speaker, listener, about, dated=True):
    """A node advertises its route to a neighbour, as it does in passing on a reply."""
    source, target = network.nodes[speaker], network.nodes[listener]
    destination = network.address_of(about)
    if speaker == about:
        source.router._at(network.now).own.advance()
    adverts = source.router._at(network.now).adverts
    if advert := adverts.advertise(destination):
        etx, extensions = adverts.on_wire(destination, advert)
        reply = RouteReply(
            hop_count=advert.hops,
            destination=destination,
            destination_sequence=advert.sequence,
            originator=target.address,
            lifetime_ms=max(round(1000 * advert.lifetime_s), 1),
            etx=etx,
            extensions=tuple(e for e in extensions if dated or not isinstance(e, Issued)),
        )
        datagram = Datagram(source.address, target.address, encode(reply), ttl=9)
        target.receive(Frame(speaker, listener, datagram, size=0))


def lose_neighbour(network, name, neighbour):
    """A node gives up on a link at once, whatever its checks say."""
    node = network.nodes[name]
    neighbours = node.router._at(network.now).neighbours
    if lost := neighbours.get(Link(INTERFACE, network.address_of(neighbour))):
        neighbours.remove(lost, Cause.UNANSWERED)
    node.act("a link is given up")
