import sys
import time
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[1]
ETXD = [sys.executable, "-m", "etxd"]


def wait_for(condition, deadline_s=60):
    """The condition's first true value."""
    deadline = time.monotonic() + deadline_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.1)
    return value
