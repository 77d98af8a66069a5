"""A benchmark's findings, made up."""

from etxlab.harness.findings import Findings
from etxlab.harness.runs import Run
from etxlab.scenarios.model import Scenario


def heat(trial, contender, seed, values):
    labels = {"trial": trial, "contender": contender}
    return Run(labels, Scenario(trial, 1, ()), "sim", seed), {"values": values}


def findings_of(heats):
    return Findings(list(heats))
