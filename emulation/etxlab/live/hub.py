"""The namespace that holds the far end of every node's veth."""

from etxlab.live.network import INTERFACE, Namespace, Network, Node


class Hub(Namespace):
    """It forwards nothing by itself: that is the medium's work."""

    def __init__(self, network: Network) -> None:
        super().__init__(network.sandbox, "hub")
        nodes = network.nodes.values()
        self.sysctl({"ipv6/conf/default/disable_ipv6": 1})
        self.ip(
            *(
                f"link add {self.port(node)} up type veth peer name {INTERFACE} "
                f"address {node.mac} netns /proc/self/fd/{node.net_fd}"
                for node in nodes
            ),
            pass_fds=[node.net_fd for node in nodes],
        )
        for node in nodes:
            node.disable_offload(INTERFACE)

    @staticmethod
    def port(node: Node) -> str:
        return f"p{node.index}"
