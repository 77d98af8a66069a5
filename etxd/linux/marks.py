"""The firewall marks that etxd uses."""

RELEASED_MARK = 654  # on packets that the daemon held and now sends on
DIVERTED_MARK = 655  # on packets without a route, from the end of NAT to the trap
#: On packets from the mesh that have no other mark. It is small, because other programs take
#: their own marks from the higher bytes.
RELAYED_MARK = 65
QUESTION_BIT = 1 << 29  # never on a packet: it sets apart etxd's own lookups of a route
