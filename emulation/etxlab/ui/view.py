"""What the page is told, whether the mesh is simulated or real. None of it is public."""

from dataclasses import dataclass, field
from typing import Any, Literal, Protocol, TypeAlias, TypedDict

from etxd.config.textfile import Table

Json: TypeAlias = dict[str, Any]
Kind: TypeAlias = Literal["request", "reply", "error", "data", "probe", "other"]
Fate: TypeAlias = Literal["heard", "lost", "discarded"]

METRIC_NAMES = {"hops": "Hop count", "etx": "ETX", "ett": "ETT"}
MAX_FLIGHTS = 600  # in one update: more cannot be told apart
MAX_LINES = 250  # of the event list
SINGLE = -1  # in place of a flow's number: the last packet that was sent by itself
#: The symbol beside an event, by its kind.
MARKS = {
    "search_started": "request",
    "replied": "reply",
    "error_sent": "error",
    "route_lost": "error",
    "neighbor_lost": "lost",
    "search_failed": "lost",
    "route_changed": "route",
    "search_succeeded": "route",
}


class Flight(TypedDict):
    """A frame crossing one link. It sets off after `wait` times as long as a crossing takes."""

    lane: int
    kind: Kind
    a: str
    b: str
    fate: Fate
    wait: float
    slow: bool


class Line(TypedDict):
    """An entry of the event list. `text` continues a sentence that begins with the node."""

    lane: int
    at: float
    node: str
    text: str
    mark: str  # the symbol beside it: a kind, a fate, or nothing


@dataclass
class News:
    flights: list[Flight] = field(default_factory=list)
    lines: list[Line] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)


@dataclass
class Options:
    """The viewer's choices, which outlast a network."""

    playing: bool = True
    speed: float = 1.0
    slow_motion: bool = True
    probes: bool = False
    chatter: bool = False  # list routine events too
    node: str | None = None  # whose tables are shown
    why: int | None = None  # the flow whose path is explained, or SINGLE


class Source(Protocol):
    """A mesh to look at."""

    def tick(self, wall_s: float) -> News:
        """Let time pass."""

    def sections(self) -> Json:
        """`network`, `world`, `clock`, `lanes` and more. The page is sent those that changed."""

    def obey(self, request: Table) -> None: ...

    def close(self) -> None: ...
