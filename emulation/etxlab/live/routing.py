"""The routing program that runs on every node."""

import json
import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from etxlab.live.network import INTERFACE, Node
from etxlab.scenarios.model import MESH_PREFIX

# Each node has a /run of its own, so these are the same everywhere and never collide.
CONTROL_SOCKET = "etxd/etxd.sock"
STATE_DIRECTORY = "state"
ETXD = (sys.executable, "-m", "etxd")


class Routing(ABC):
    name: str
    programs: tuple[str, ...] = ()
    prefix_length = MESH_PREFIX.prefixlen

    @abstractmethod
    def prepare(self, node: Node, settings: Mapping[str, Any]) -> list[str]:
        """Set a node up for the program, and return the command that runs it."""

    def is_ready(self, node: Node) -> bool:
        """Whether the program has finished starting. Most take only milliseconds."""
        return True


class Etxd(Routing):
    """It gets a node as Linux makes it, and sets its own sysctls."""

    name = "etxd"

    def prepare(self, node: Node, settings: Mapping[str, Any]) -> list[str]:
        node.sysctl({f"ipv6/conf/{INTERFACE}/disable_ipv6": 1})  # keeps captures to the point
        control_socket(node).parent.mkdir()
        lines = [f"{json.dumps(key)} = {_toml(value)}\n" for key, value in settings.items()]
        (node.directory / "etxd.toml").write_text("".join(lines), encoding="utf-8")
        return [
            *(*ETXD, "run", INTERFACE, "--config", "/run/etxd.toml"),
            *("--control", f"/run/{CONTROL_SOCKET}", "--state-dir", f"/run/{STATE_DIRECTORY}"),
        ]

    def is_ready(self, node: Node) -> bool:
        return control_socket(node).exists()


def control_socket(node: Node) -> Path:
    """Where a program outside the network reaches a node's etxd."""
    return node.directory / CONTROL_SOCKET


def _toml(value: object) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False, default=str)
