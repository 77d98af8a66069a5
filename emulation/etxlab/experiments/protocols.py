"""The three protocols that the papers' experiments compare, as etxd's settings."""

HOPS, PAPER, DEFAULT = "hops", "etx-paper", "etx"
PROTOCOLS = {
    HOPS: {"metric": "hops"},
    PAPER: {"metric": "etx", "behaviour": "paper"},
    DEFAULT: {"metric": "etx"},
}
#: Plain AODV routes nothing for 15 s after it starts (RFC 3561 §6.13), so no flow starts sooner.
LEAD_IN_S = 16.0
