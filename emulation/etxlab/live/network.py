"""A scenario's nodes, each a namespace, before any medium joins them."""

from collections.abc import Mapping, Sequence
from typing import Self

from etxd.errors import UserError
from etxlab.live.namespace import Namespace, Sandbox, require
from etxlab.scenarios import model

__all__ = ["INTERFACE", "Namespace", "Network", "Node", "require"]

INTERFACE = "mesh0"
MAX_NODES = 500  # at some 35 MB a daemon, more is a job for the simulator


def link_local_of(index: int) -> str:
    """As Linux derives it from the node's MAC address."""
    return f"fe80::ff:fe00:{index + 1:x}"


class Node(Namespace):
    def __init__(self, sandbox: Sandbox, name: str, index: int, adopt: str | None) -> None:
        super().__init__(sandbox, f"node{index}", adopt)
        self.name = name
        self.index = index
        self.address = str(model.node_address(index))
        self.mac = "02:00:00:00:" + (index + 1).to_bytes(2).hex(":")
        self.link_local = link_local_of(index)


class Network:
    """`adopt` gives the path of a node's network namespace, where one exists already."""

    def __init__(self, nodes: Sequence[model.Node], adopt: Mapping[str, str] | None = None) -> None:
        if len(nodes) > MAX_NODES:
            raise UserError(
                f"{len(nodes)} nodes are too many for real daemons (the limit is {MAX_NODES}); "
                "use --medium sim"
            )
        self.sandbox = Sandbox()
        try:
            self.nodes = {
                node.name: Node(self.sandbox, node.name, index, (adopt or {}).get(node.name))
                for index, node in enumerate(nodes)
            }
        except BaseException:
            self.sandbox.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.sandbox.close()
