"""The rules that keep routes free of loops. docs/protocol.md gives the argument.

Along any chain of next hops the sequence number never falls, and while it stays the same the least
cost that each node has advertised falls strictly. So a chain cannot return to its start.
"""

from etxd.protocol.numbers import is_newer


def is_stale(offered: int, stored: int) -> bool:
    """A stored sequence number never goes down."""
    return offered != stored and not is_newer(offered, stored)


def is_feasible(advertised: int, feasibility_distance: int) -> bool:
    """At an equal number, a neighbour that routes through this node cannot undercut it."""
    return advertised < feasibility_distance


def may_be_forgotten(age_s: float, memory_s: float) -> bool:
    """Whether this node might have advertised the number before it restarted or dropped its entry.

    `memory_s` is how far back its table is complete.
    """
    return age_s >= memory_s


def predates(issued_at: float, stored_issued_at: float, tolerance_s: float) -> bool:
    """A greater number that was issued earlier dates from before its owner lost its state."""
    return issued_at < stored_issued_at - tolerance_s


def may_still_be_used(uptime_s: float, hold_s: float) -> bool:
    """Whether a neighbour may hold a network route that this node advertised before its start."""
    return uptime_s < hold_s
