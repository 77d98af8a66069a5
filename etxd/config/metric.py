"""A user's own link metric, from a Python file that the configuration or a flag names."""

import sys
import traceback
from pathlib import Path
from types import ModuleType

from etxd.config.textfile import read_text
from etxd.errors import UserError
from etxd.protocol.metric.custom import LinkCost, check_metric

MAX_METRIC_BYTES = 256 << 10
MODULE = "etxd_user_metric"


def load_metric(path: Path | str) -> LinkCost:
    """Run the file, with this process's rights, and return its `link_cost`, tried out."""
    source, name = read_text(path, MAX_METRIC_BYTES), str(path)
    module = sys.modules[MODULE] = ModuleType(MODULE)  # where dataclasses look for it
    module.__file__ = name
    try:
        exec(compile(source, name, "exec", dont_inherit=True), vars(module))
    except SyntaxError as error:
        raise UserError(f"{name}, line {error.lineno}, is not valid Python: {error.msg}") from None
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        line = next((f", line {f.lineno}," for f in reversed(frames) if f.filename == name), "")
        raise UserError(f"{name}{line} raised {error!r} while it was loaded") from None
    link_cost: LinkCost | None = vars(module).get("link_cost")
    if not callable(link_cost):
        raise UserError(f"{name} has no function link_cost; add `def link_cost(link):` to it")
    try:
        check_metric(link_cost)
    except ValueError as error:
        raise UserError(f"{name}: {error}") from None
    return link_cost
