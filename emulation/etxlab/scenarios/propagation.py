"""Links that are given by their signal, not by their loss."""

import math
import random
from dataclasses import replace
from functools import lru_cache

from etxlab.scenarios import phy
from etxlab.scenarios.model import Channel, Link, PathLoss

# Such a link's `loss`, by which paths are judged, is that of this frame at the link's slowest rate.
RATED_BYTES = 512 + 28 + phy.MAC_BYTES
MAX_SHADOW_DEVIATIONS = 3
FADING_MARGIN_DB = 5.0  # Rayleigh fading lifts one frame in 25 by more


def most_attenuation_db(channel: Channel) -> float:
    """Beyond this, a node neither hears nor disturbs another."""
    margin_db = FADING_MARGIN_DB if channel.fading else 0.0
    return channel.power_dbm - phy.STANDARDS[channel.standard].sensed_dbm + margin_db


def reach_m(path_loss: PathLoss, channel: Channel, deviations: float = 0) -> float:
    """How far a signal carries, where the shadowing is that many deviations in its favour."""
    spare_db = most_attenuation_db(channel) + deviations * path_loss.shadowing_db
    return phy.from_db((spare_db - path_loss.at_1m_db) / path_loss.exponent)


def attenuation_db(path_loss: PathLoss, distance_m: float, pair: str) -> float:
    """The log-distance model. `pair` seeds the shadowing, which two nodes keep for a whole run."""
    mean_db = path_loss.at_1m_db + 10 * path_loss.exponent * math.log10(max(1, distance_m))
    return round(mean_db + path_loss.shadowing_db * _shadow(pair), 1)


@lru_cache(maxsize=1 << 16)
def _shadow(pair: str) -> float:
    return max(-MAX_SHADOW_DEVIATIONS, random.Random(pair).gauss())


def rated(channel: Channel, link: Link) -> Link:
    """The link with the loss that its attenuation gives, if it has one."""
    if link.attenuation_db is None:
        return link
    rate = phy.unicast_rates(channel, link)[0]
    loss = round(phy.frame_loss(channel, link.attenuation_db, rate, RATED_BYTES), 3)
    return replace(link, loss=(loss, loss))
