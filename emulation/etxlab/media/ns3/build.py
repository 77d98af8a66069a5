"""Compiles the program in `program/` on first use, and keeps it in the user's cache."""

import fcntl
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

from etxd.errors import UserError

SOURCES = Path(__file__).with_name("program")
HEADERS = (Path("/usr/local/include/ns3"), Path("/usr/include/ns3"))
# Named here, since Debian's pkg-config files for ns-3 hold flags that the compiler rejects.
LIBRARIES = ("core", "network", "mobility", "propagation", "wifi", "internet", "aodv")
FLAGS = ("-std=c++20", "-O1", "-pthread", *(f"-lns3-{name}" for name in LIBRARIES))
REMEDY = "on Debian 12: apt install g++ libns3-dev libgsl-dev"


def built_program() -> Path:
    """The program, built again whenever its source or the installed ns-3 has changed."""
    headers = next((folder for folder in HEADERS if (folder / "wifi-phy.h").exists()), None)
    if headers is None:
        raise UserError(f"ns-3's headers are not installed; {REMEDY}")
    digest = hashlib.sha256(f"{FLAGS} {(headers / 'wifi-phy.h').stat().st_mtime_ns}".encode())
    for source in sorted(SOURCES.iterdir()):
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
                _compile(program, cache / "build.log")
    except OSError as error:
        raise UserError(
            f"cannot build in {cache}: {error.strerror}; set XDG_CACHE_HOME to another directory"
        ) from None
    return program


def _compile(program: Path, log: Path) -> None:
    compiler = shutil.which(os.environ.get("CXX") or "g++")
    if compiler is None:
        raise UserError(f"cannot find a C++ compiler; {REMEDY}")
    print("etxlab: building the ns-3 program, this once", file=sys.stderr)
    unfinished = program.with_suffix(".part")
    command = [compiler, str(SOURCES / "main.cc"), "-o", str(unfinished), *FLAGS]
    with log.open("w") as output:
        if subprocess.run(command, stdout=output, stderr=output, check=False).returncode:
            raise UserError(
                f"the ns-3 program did not compile; see {log}. It needs ns-3 3.37: {REMEDY}"
            )
    unfinished.replace(program)
