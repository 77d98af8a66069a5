"""A link's states, and the one table of how news moves it between them."""

from enum import Enum, auto


class LinkState(Enum):
    DOWN = "down"  # heard, but not known to work both ways
    UP = "up"
    DOUBTED = "doubted"  # the neighbour gets no answers: no new route, until a check settles it
    SUSPECT = "suspect"  # routes in use stay only until a way round is found
    BROKEN = "broken"  # checks failed, so probes that prove one direction do not bring it back


class LinkNews(Enum):
    PROBED = auto()  # probes pass both ways
    SILENT = auto()  # they have stopped, one way or both, and nothing depends on the link
    ANSWERED = auto()  # a check was answered, or the neighbour counts a new probe of ours
    COMPLAINT = auto()  # the neighbour says that its checks go unanswered
    UNANSWERED = auto()  # a run of checks failed, or the neighbour says that it is stopping
    ABANDONED = auto()  # a suspect link has been held for long enough


_S, _N = LinkState, LinkNews
TRANSITIONS: dict[tuple[LinkState, LinkNews], LinkState] = {
    (_S.DOWN, _N.PROBED): _S.UP,
    (_S.UP, _N.SILENT): _S.DOWN,
    (_S.UP, _N.COMPLAINT): _S.DOUBTED,
    (_S.UP, _N.UNANSWERED): _S.SUSPECT,
    (_S.DOUBTED, _N.ANSWERED): _S.UP,
    (_S.DOUBTED, _N.UNANSWERED): _S.SUSPECT,
    (_S.DOUBTED, _N.SILENT): _S.DOWN,
    (_S.SUSPECT, _N.ANSWERED): _S.UP,
    (_S.SUSPECT, _N.ABANDONED): _S.BROKEN,
    (_S.SUSPECT, _N.SILENT): _S.DOWN,
    (_S.BROKEN, _N.ANSWERED): _S.UP,
}
CARRYING = frozenset((_S.UP, _S.DOUBTED, _S.SUSPECT))  # routes may lead over the link
