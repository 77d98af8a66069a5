"""What may happen to a node at any time, made to happen at the worst one."""

from etxd.protocol.addresses import Link
from etxd.protocol.link.state import LinkNews
from etxd.protocol.wire.codec import encode
from etxd.protocol.wire.messages import RouteReply
from etxlab.media.sim.frames import Datagram, Frame
from etxlab.media.sim.node import INTERFACE


def tell(network, speaker, listener, about, delay_s=0):
    """A node advertises its route to a neighbour, as it does in passing on a reply."""
    source, target = network.nodes[speaker], network.nodes[listener]
    destination = network.address_of(about)
    advert = source.router._at(network.now).adverts.advertise(destination)
    if advert is not None:
        reply = RouteReply(
            hop_count=advert.hops,
            destination=destination,
            destination_sequence=advert.sequence,
            originator=target.address,
            lifetime_ms=max(round(1000 * advert.lifetime_s), 1),
            etx=advert.etx,
            extensions=advert.extensions,
        )
        datagram = Datagram(source.address, target.address, encode(reply), ttl=9)
        if delay_s:
            network.run_until(network.now + delay_s)
        target.receive(Frame(speaker, listener, datagram, size=0))


def lose_neighbour(network, name, neighbour):
    """A node gives up on a link at once, whatever its checks say."""
    node = network.nodes[name]
    neighbours = node.router._at(network.now).neighbours
    lost = neighbours.get(Link(INTERFACE, network.address_of(neighbour)))
    for news in (LinkNews.UNANSWERED, LinkNews.ABANDONED) if lost else ():
        neighbours.change(lost, news)
    node.act("a link is given up")
