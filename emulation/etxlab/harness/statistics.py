"""Means with 95% confidence intervals."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from statistics import NormalDist, fmean, stdev

# The 97.5th percentile of Student's t, for 1 to 9 degrees of freedom.
_T_FOR_FEW = (12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262)


@dataclass(frozen=True)
class Estimate:
    mean: float | None  # None: no run gave a value
    ci95: float | None  # half the interval's width; None: fewer than two values
    runs: int


def estimate(values: Iterable[float | None]) -> Estimate:
    known = [value for value in values if value is not None]
    if len(known) < 2:
        return Estimate(known[0] if known else None, None, len(known))
    half_width = student_t(len(known) - 1) * stdev(known) / math.sqrt(len(known))
    return Estimate(fmean(known), half_width, len(known))


def student_t(freedom: int) -> float:
    """Past the table, the Cornish-Fisher expansion is right to three decimals."""
    if freedom <= len(_T_FOR_FEW):
        return _T_FOR_FEW[freedom - 1]
    z = NormalDist().inv_cdf(0.975)
    first = (z**3 + z) / 4
    second = (5 * z**5 + 16 * z**3 + 3 * z) / 96
    third = (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384
    return z + first / freedom + second / freedom**2 + third / freedom**3
