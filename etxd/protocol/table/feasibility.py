"""The rules that keep routes free of loops. docs/protocol.md gives the argument.

Along any chain of next hops the sequence number was never issued earlier, and while it stays the
same the least cost that each node has advertised falls strictly. So no chain returns to its start.
`issued_at` is the earliest that a number can have been issued, and `heard_at` the latest.
"""

from etxd.protocol.addresses import Address
from etxd.protocol.numbers import is_newer
from etxd.protocol.policy import QUIET_START_S


def is_stale(offered: int, stored: int) -> bool:
    """Within one life of one issuer, a greater number is a later one."""
    return offered != stored and not is_newer(offered, stored)


def is_feasible(advertised: int, feasibility_distance: int) -> bool:
    """At an equal number, a neighbour that routes through this node cannot undercut it."""
    return advertised < feasibility_distance


def is_later(issued_at: float, stored_heard_at: float) -> bool:
    """Then the numbers do not matter: the issuer may have lost its state, or be another gateway."""
    return issued_at > stored_heard_at


def is_unordered(issuer: Address, stored_issuer: Address) -> bool:
    """Two gateways' numbers say nothing of which came first."""
    return issuer != stored_issuer


def predates(issued_at: float, stored_heard_at: float) -> bool:
    """Whether the number may be from an earlier life of its issuer's than the stored one."""
    return issued_at <= stored_heard_at - QUIET_START_S


def may_be_forgotten(age_s: float, memory_s: float) -> bool:
    """Whether this node might have advertised the number before it restarted or dropped its entry.

    `memory_s` is how far back its table is complete.
    """
    return age_s >= memory_s
