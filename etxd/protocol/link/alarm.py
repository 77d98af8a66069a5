"""Tells from the fate of checks that a link has got clearly worse (Page's cumulative sum test)."""

from dataclasses import dataclass
from math import ceil, log

WORSE_SHARE = 0.45  # the test is between the expected delivery and this share of it
ALARM_EVIDENCE = 12.0  # a log-likelihood ratio
SILENCE_EVIDENCE = 2.4  # as much as one lost check on a clean link
BEST_DELIVERY = 0.95
LEAST_DELIVERY = 0.005
MEMORY_CHECKS = 100
RUN_WEIGHT = 2.8  # a full queue drops a run together, so one counts for this many mean runs at most


@dataclass(slots=True)
class LossAlarm:
    long_run: float  # the share of checks answered
    evidence: float = 0.0
    answered: int = 0  # since the evidence was last zero
    lost: int = 0

    @property
    def needs_more_checks(self) -> bool:
        """Whether more checks are worth their airtime. On a lossy link some evidence is normal."""
        return self.evidence > 0.5 / min(self.long_run, BEST_DELIVERY) ** 4

    def note_silence(self) -> None:
        """A broadcast was lost on a link that seldom loses one."""
        self.evidence = max(self.evidence, SILENCE_EVIDENCE)

    def record(self, lost: int, probed_delivery: float) -> float | None:
        """Count one answer after `lost` misses. Return the new delivery if the alarm sounds."""
        self.long_run = min(self.long_run, probed_delivery)
        expected = min(self.long_run, BEST_DELIVERY)
        counted = min(lost, ceil(RUN_WEIGHT / expected))
        miss_evidence = log((1 - WORSE_SHARE * expected) / (1 - expected))
        self.evidence += counted * miss_evidence + log(WORSE_SHARE)
        self.long_run += (1 - (counted + 1) * self.long_run) / MEMORY_CHECKS
        self.long_run = max(self.long_run, LEAST_DELIVERY)
        self.answered, self.lost = self.answered + 1, self.lost + min(lost, 3 * counted)
        if 0 < self.evidence < ALARM_EVIDENCE:
            return None
        delivery = self.answered / (self.answered + self.lost) if self.evidence > 0 else None
        self.long_run = delivery or self.long_run
        self.evidence, self.answered, self.lost = 0.0, 0, 0
        return delivery
