"""The firewall marks that etxd uses."""

RELEASED_MARK = 654  # on packets that the daemon held and now sends on
DIVERTED_MARK = 655  # on packets without a route, from the end of NAT to the trap
#: On packets from the mesh that have no other mark. Other programs test the lowest bits or the
#: higher bytes, so it has none of those.
RELAYED_MARK = 64
QUESTION_BIT = 1 << 29  # never on a packet: it sets apart etxd's own lookups of a route
