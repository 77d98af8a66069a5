"""A link metric that prefers the path that loses the fewest packets, even if it is longer.

Try it with: etxlab run paper-fig1 --medium sim --metric emulation/examples/least_loss.py
"""

import math

from etxd.protocol.metric.custom import LinkQuality

# Each hop also counts as this much loss, so that of two clean paths the shorter wins.
LOSS_PER_HOP = 0.05


def link_cost(link: LinkQuality) -> float:
    """A path costs the sum of its links, and adding logarithms multiplies the delivery ratios."""
    delivery = 1 / link.etx  # there and back
    return 1 + math.log(delivery) / math.log(1 - LOSS_PER_HOP)
