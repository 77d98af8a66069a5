"""Finds Mininet-WiFi and what it needs, or says what is missing."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from etxd.errors import UserError

INSTRUCTIONS = "https://github.com/intrig-unicamp/mininet-wifi#installation"
PROGRAMS = ("mnexec", "wmediumd", "hwsim_mgmt", "iw", "rfkill")
PATH = os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])
# Importing it takes seconds, so only look for it.
_IS_THERE = "import importlib.util as u, sys; sys.exit(not u.find_spec('mn_wifi'))"


def find_python() -> str:
    """The interpreter that has Mininet-WiFi, once all else that a run needs is there too."""
    python = python_with_mininet_wifi()
    missing = ([] if python else ["Mininet-WiFi"]) + missing_programs()
    problems = []
    if missing:
        problems.append(f"cannot find {', '.join(missing)}: install them as {INSTRUCTIONS} says")
    if not _has_hwsim():
        problems.append(
            "this kernel has no mac80211_hwsim: install its extra modules, or put `etxlab vm --` "
            "before the command"
        )
    if problems or not python:
        raise UserError(f"{'; '.join(problems)} (see docs/radio.md)")
    return python


def python_with_mininet_wifi() -> str | None:
    """Its installer uses the system's Python, which a virtual environment does not see."""
    for python in (sys.executable, "/usr/local/bin/python3", "/usr/bin/python3"):
        if Path(python).exists() and _succeeds(python, "-c", _IS_THERE):
            return python
    return None


def missing_programs() -> list[str]:
    return [name for name in PROGRAMS if not shutil.which(name, path=PATH)]


def _has_hwsim() -> bool:
    if Path("/sys/module/mac80211_hwsim").exists():
        return True
    modinfo = shutil.which("modinfo", path=PATH)
    return modinfo is not None and _succeeds(modinfo, "mac80211_hwsim")


def _succeeds(*argv: str) -> bool:
    return subprocess.run(argv, capture_output=True, check=False).returncode == 0
