"""802.11's physical layer: how long a frame takes, and how likely it is to be decoded.

The figures are ns-3's, so that the simulator and ns-3 agree.
"""

import math
import random
from dataclasses import dataclass
from functools import cache, lru_cache
from statistics import fmean

from etxlab.scenarios.model import Channel, Link

MAC_BYTES = 24 + 8 + 4  # 802.11 header, LLC/SNAP, checksum
ACK_BYTES = 14
FULL_PACKET_BYTES = 1500
NOISE_DBM = -94.0  # in 20 MHz, with a noise figure of 7 dB
SENSE_MARGIN_DB = 2.0  # a signal this much too weak to receive still holds the air
FADE_SAMPLES, SAMPLES_PER_FADE = 100, 100

_Curves = dict[float, tuple[float, float]]
# For each rate in Mbit/s, the signal-to-noise ratios in dB at which 10% and 90% of 1,000-byte
# frames are decoded. Measured on ns-3's DSSS and NIST error models.
_DSSS: _Curves = {1: (-4.70, -3.19), 2: (-0.25, 1.44), 5.5: (2.43, 3.98), 11: (5.44, 6.99)}
_OFDM: _Curves = {
    6: (2.95, 3.85),
    9: (5.79, 6.73),
    12: (5.96, 6.86),
    18: (8.80, 9.74),
    24: (12.39, 13.38),
    36: (15.49, 16.48),
    48: (20.22, 21.23),
    54: (21.43, 22.49),
}
_HT = {
    6.5: _OFDM[6],
    13: _OFDM[12],
    19.5: _OFDM[18],
    26: _OFDM[24],
    39: _OFDM[36],
    52: _OFDM[48],
    58.5: _OFDM[54],
    65: (22.60, 23.65),
}
_CURVE_BITS = 8000


@dataclass(frozen=True, slots=True, eq=False)
class Rate:
    bps: int
    family: str  # DSSS, OFDM or HT
    preamble_s: float
    # The bit error rate is exp(offset − slope × the signal-to-noise ratio).
    offset: float
    slope: float

    def airtime_s(self, frame_bytes: int) -> float:
        return self.preamble_s + frame_bytes * 8 / self.bps

    def bit_errors(self, snr: float) -> float:
        return math.exp(self.offset - self.slope * snr)


def _rates(family: str, preamble_s: float, curves: _Curves) -> list[Rate]:
    many, few = (math.log(-math.log(decoded) / _CURVE_BITS) for decoded in (0.1, 0.9))
    rates = []
    for mbit, (low_db, high_db) in curves.items():
        slope = (many - few) / (from_db(high_db) - from_db(low_db))
        offset = many + slope * from_db(low_db)
        rates.append(Rate(round(mbit * 1e6), family, preamble_s, offset, slope))
    return rates


def from_db(decibels: float) -> float:
    return math.pow(10, decibels / 10)


@dataclass(frozen=True, eq=False)
class Standard:
    slot_s: float
    sifs_s: float
    window_slots: int
    weakest_dbm: float  # that a receiver locks on to
    rates: list[Rate]  # that a channel or a link can be given
    adaptive_rates: list[Rate]  # among which rate control chooses for unicast; slowest first

    @property
    def difs_s(self) -> float:
        return self.sifs_s + 2 * self.slot_s

    @property
    def sensed_dbm(self) -> float:
        return self.weakest_dbm - SENSE_MARGIN_DB


# An OFDM preamble here includes the service bits and the last symbol's mean padding. Ad hoc
# 802.11g keeps the long slot. 802.11n is one stream in 20 MHz, at 5 GHz.
_B_RATES = _rates("DSSS", 192e-6, _DSSS)
STANDARDS = {
    "802.11b": Standard(20e-6, 10e-6, 31, -98, _B_RATES, []),
    "802.11g": Standard(20e-6, 10e-6, 15, -92, _B_RATES + _rates("OFDM", 29e-6, _OFDM), []),
    "802.11n": Standard(
        9e-6, 16e-6, 15, -92, _rates("OFDM", 23e-6, _OFDM), _rates("HT", 39e-6, _HT)
    ),
}
NOISE_MW = from_db(NOISE_DBM)


@cache
def rate_of(standard: Standard, bps: int) -> Rate:
    """A rate that the standard lacks is as robust as the nearest that it has."""
    like = min(standard.rates, key=lambda rate: abs(rate.bps - bps))
    return Rate(bps, like.family, like.preamble_s, like.offset, like.slope)


@cache
def ack_rate(standard: Standard, rate: Rate) -> Rate:
    """The fastest mandatory rate that is no faster than the frame's."""
    mandatory = _DSSS if rate.family == "DSSS" else (6, 12, 24)
    mbit = max((each for each in mandatory if each * 1e6 <= rate.bps), default=min(mandatory))
    return rate_of(standard, round(mbit * 1e6))


@cache
def ack_s(standard: Standard, rate: Rate) -> float:
    """From a frame's end to that of its acknowledgement."""
    return standard.sifs_s + ack_rate(standard, rate).airtime_s(ACK_BYTES)


def try_s(standard: Standard, rate: Rate, packet_bytes: int) -> float:
    """The mean time for a first try on an idle channel."""
    waiting_s = standard.difs_s + standard.window_slots / 2 * standard.slot_s
    return waiting_s + rate.airtime_s(packet_bytes + MAC_BYTES) + ack_s(standard, rate)


def unicast_rates(channel: Channel, link: Link) -> list[Rate]:
    standard = STANDARDS[channel.standard]
    return standard.adaptive_rates or [rate_of(standard, link.rate_bps or channel.rate_bps)]


@lru_cache(maxsize=1 << 16)
def frame_loss(channel: Channel, attenuation_db: float, rate: Rate, frame_bytes: int) -> float:
    """The share of such frames that noise and fading take."""
    signal_mw = from_db(channel.power_dbm - attenuation_db)
    weakest_mw = from_db(STANDARDS[channel.standard].weakest_dbm)
    return 1 - fmean(
        math.exp(-8 * frame_bytes * rate.bit_errors(signal_mw * gain / NOISE_MW))
        * (signal_mw * gain >= weakest_mw)
        for gain in _fades(channel.fading)
    )


@cache
def _fades(shape: float) -> list[float]:
    """Equally likely gains in power under Nakagami fading."""
    if not shape:
        return [1.0]
    rng = random.Random(0)
    gains = [rng.gammavariate(shape, 1 / shape) for _ in range(FADE_SAMPLES * SAMPLES_PER_FADE)]
    return sorted(gains)[SAMPLES_PER_FADE // 2 :: SAMPLES_PER_FADE]


def link_airtime_s(channel: Channel, link: Link) -> float:
    """The true mean time to get a full packet from `a` to `b`, at the best rate for it."""
    standard = STANDARDS[channel.standard]

    def time_s(rate: Rate) -> float:
        there, back = link.loss
        if link.attenuation_db is not None:
            there = frame_loss(channel, link.attenuation_db, rate, FULL_PACKET_BYTES + MAC_BYTES)
            back = frame_loss(channel, link.attenuation_db, ack_rate(standard, rate), ACK_BYTES)
        delivery = (1 - there) * (1 - back) * (1 - link.unicast_loss[0])
        return try_s(standard, rate, FULL_PACKET_BYTES) / delivery if delivery > 0 else math.inf

    return min(map(time_s, unicast_rates(channel, link)))
