"""Compiles a program in `program/` on first use, and keeps it in the user's cache."""

import contextlib
import fcntl
import hashlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from etxd.errors import UserError

SOURCES = Path(__file__).with_name("program")
PREFIXES = ("/usr/local", "/usr")
PREFIX_VARIABLE = "NS3_PREFIX"
HEADER = "include/ns3/wifi-phy.h"
# Named here, since Debian's pkg-config files for ns-3 hold flags that the compiler rejects.
LIBRARIES = (
    "core",
    "network",
    "mobility",
    "propagation",
    "wifi",
    "internet",
    "aodv",
    "olsr",
    "dsdv",
)
FLAGS = ("-std=c++20", "-O1", "-pthread")
REMEDY = "on Debian or Ubuntu: apt install g++ libns3-dev libgsl-dev"


def built_program(main: str = "main.cc") -> Path:
    """The program, built again whenever its source or the installed ns-3 has changed."""
    prefix = _find_prefix()
    flags = [*FLAGS, f"-I{prefix / 'include'}", *link_flags(prefix)]
    digest = hashlib.sha256(f"{main} {flags} {(prefix / HEADER).stat().st_mtime_ns}".encode())
    for source in sorted(SOURCES.iterdir()):
        if source.suffix == ".h" or source.name == main:
            digest.update(source.read_bytes())
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute() / "etxlab"
    program = cache / f"ns3-air-{digest.hexdigest()[:16]}"
    if program.exists():
        return program
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with (cache / "build.log").open("a") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)  # runs that start together share one build
            if not program.exists():
                _compile(SOURCES / main, program, flags, cache / "build.log")
    except OSError as error:
        raise UserError(
            f"cannot build in {cache}: {error.strerror}; set XDG_CACHE_HOME to another directory"
        ) from None
    return program


def installed_version() -> str | None:
    """ns-3 has this header only if it was built with its version."""
    header = _find_prefix() / "include/ns3/version-defines.h"
    found = header.exists() and re.search(r"NS3_VERSION_MINOR (\d+)", header.read_text())
    return f"ns-3.{found[1]}" if found else None


def is_installed() -> bool:
    with contextlib.suppress(UserError):
        return bool(_find_prefix())
    return False


def _find_prefix() -> Path:
    named = os.environ.get(PREFIX_VARIABLE)
    for prefix in map(Path, [named] if named else PREFIXES):
        if (prefix / HEADER).exists():
            return prefix.absolute()
    if named:
        raise UserError(f"{PREFIX_VARIABLE} is {named}, which has no {HEADER}; correct or unset it")
    raise UserError(f"ns-3's headers are not installed; {REMEDY}")


def link_flags(prefix: Path) -> list[str]:
    """Debian has libns3-core.so, where ns-3's own build makes libns3.41-core-default.so."""
    patterns = ("lib*/libns3*-core*.so", "lib/*-linux-*/libns3*-core*.so")
    core = next((path for each in patterns for path in sorted(prefix.glob(each))), None)
    if core is None:
        raise UserError(f"{prefix} has ns-3's headers but not its shared libraries; {REMEDY}")
    paths = [core.with_name(core.name.replace("-core", f"-{name}")) for name in LIBRARIES]
    # The older kind of search path serves the libraries' own dependencies too.
    return [*map(str, paths), f"-Wl,--disable-new-dtags,-rpath,{core.parent}"]


def _compile(source: Path, program: Path, flags: list[str], log: Path) -> None:
    compiler = shutil.which(os.environ.get("CXX") or "g++")
    if compiler is None:
        raise UserError(f"cannot find a C++ compiler; {REMEDY}")
    print("etxlab: building the ns-3 program, this once", file=sys.stderr)
    unfinished = program.with_suffix(".part")
    command = [compiler, str(source), "-o", str(unfinished), *flags]
    with log.open("w") as output:
        if subprocess.run(command, stdout=output, stderr=output, check=False).returncode:
            raise UserError(
                f"the ns-3 program did not compile; see {log}. It needs ns-3 3.37 to 3.44; {REMEDY}"
            )
    unfinished.replace(program)
