"""The experiments of `etxlab reproduce`.

Each module here that has an `EXPERIMENT` is one, named as the module is with `-` for `_`.
`model` says what an experiment consists of.
"""

import importlib
import pkgutil

from etxlab.experiments.model import Experiment


def find_experiments() -> dict[str, Experiment]:
    found = {}
    for entry in pkgutil.iter_modules(__path__):
        module = importlib.import_module(f"{__name__}.{entry.name}")
        if experiment := getattr(module, "EXPERIMENT", None):
            found[entry.name.replace("_", "-")] = experiment
    return found
