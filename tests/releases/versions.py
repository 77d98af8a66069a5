"""Versions of the project, driven as a user drives them: by commands and files alone."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

RELEASES = ("83ada7a", "ca6544f")  # commits that users run; add each new release here
ROOT = Path(__file__).parents[2]


@dataclass(frozen=True)
class Version:
    name: str
    tree: Path

    @property
    def prefix(self):
        """Goes before a Python command. Its children, such as a lab's daemons, inherit it."""
        path = os.pathsep.join([str(self.tree), str(self.tree / "emulation")])
        # PYTHONSAFEPATH keeps the working directory, which may hold another version, off the path.
        return ["env", f"PYTHONPATH={path}", "PYTHONSAFEPATH=1"]

    def command(self, program, *arguments):
        return [*self.prefix, sys.executable, "-m", program, *map(str, arguments)]

    def run(self, program, *arguments):
        return _output(self.command(program, *arguments))

    def json(self, program, *arguments):
        return json.loads(self.run(program, *arguments, "--json"))

    def python(self, *arguments):
        return _output([*self.prefix, sys.executable, *map(str, arguments)])


CURRENT = Version("current", ROOT)


def has_history():
    """False in an unpacked archive and in a shallow clone."""
    return (ROOT / ".git").exists() and _git("rev-parse", "--is-shallow-repository") == b"false\n"


def install(commit, directory):
    """The release's own code, with this environment's libraries."""
    subprocess.run(["tar", "-xC", directory], input=_git("archive", commit), check=True)
    release = Version(commit, directory)
    release.python("-m", "compileall", "-q", directory / "etxd", directory / "emulation")
    where = release.python("-c", "import etxd, etxlab; print(etxd.__file__, etxlab.__file__)")
    assert where.count(str(directory)) == 2, f"another version shadows {commit}: {where}"
    return release


def _git(*arguments):
    # The tests run as root, often in a clone that another user owns.
    command = ["git", "-c", f"safe.directory={ROOT}", "-C", ROOT, *arguments]
    return subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout


def _output(command):
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, f"{' '.join(command)} failed: {done.stderr}"
    return done.stdout
