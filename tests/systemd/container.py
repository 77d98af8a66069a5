"""A real systemd, as process 1 of a container that has its own network and files."""

import os
import shlex
import subprocess
import sys
import uuid
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.helpers import REPOSITORY, wait_for

PATH = f"{Path(sys.executable).parent}:/usr/sbin:/usr/bin:/sbin:/bin"


class Container:
    def __init__(self, pid):
        self.pid = pid

    def command(self, script):
        enter = ["nsenter", f"--target={self.pid}", "--all", "env", "-i", f"PATH={PATH}"]
        return [*enter, "sh", "-ec", script]

    def attempt(self, script):
        return subprocess.run(self.command(script), capture_output=True, text=True, timeout=280)

    def run(self, script):
        done = self.attempt(script)
        assert done.returncode == 0, f"{script}\n{done.stdout}{done.stderr}\n{self.journal()}"
        return done.stdout.strip()

    def write(self, path, text):
        self.run(f"mkdir -p {Path(path).parent}; printf %s {shlex.quote(text)} >{path}")

    def show(self, name):
        return self.run(f"systemctl show etxd --value --property {name}")

    def journal(self, options=""):
        return self.attempt(f"journalctl --sync; journalctl -q -o cat {options}").stdout


@contextmanager
def _own_cgroup():
    """A cgroup below this process's, so that systemd sees and moves nothing of the host's."""
    mounts = [line.split() for line in Path("/proc/mounts").read_text().splitlines()]
    top = next(words[1] for words in mounts if words[2] == "cgroup2")
    own = Path("/proc/self/cgroup").read_text().rpartition("0::")[2].strip()
    cgroup = Path(top + own, f"etxd-test-{uuid.uuid4().hex[:8]}")
    cgroup.mkdir()
    try:
        yield cgroup
    finally:
        wait_for(lambda: "populated 0" in (cgroup / "cgroup.events").read_text())
        for folder, _, _ in os.walk(cgroup, topdown=False):
            Path(folder).rmdir()


@contextmanager
def booted(folder, debian=None, shared=()):
    """With the host's programs and this etxd, or else on the unpacked system `debian`."""
    if not debian:
        shared = sorted({str(REPOSITORY), sys.prefix, sys.base_prefix} - {"/usr"})
    script = Path(__file__).with_name("container.sh")
    with ExitStack() as stack:
        cgroup = stack.enter_context(_own_cgroup())
        enter = f'echo $$ >{cgroup}/cgroup.procs; exec "$@"'
        unshare = "unshare --mount --pid --net --ipc --uts --cgroup --fork --kill-child"
        command = ["sh", "-ec", enter, "sh", "setpriv", "--pdeathsig=KILL", *unshare.split()]
        parent = subprocess.Popen(
            [*command, "sh", script, folder, *shared],
            stdin=subprocess.DEVNULL,
            env=os.environ | {"DEBIAN": str(debian or ""), "WHOLE": ""},
        )
        stack.callback(parent.wait)
        stack.callback(parent.kill)
        container = Container(wait_for(lambda: _systemd_under(parent)))
        wait_for(lambda: container.attempt("systemctl is-active multi-user.target").returncode == 0)
        yield container


def _systemd_under(parent):
    assert parent.poll() is None, "the container did not start"
    found = subprocess.run(["pgrep", "-xP", str(parent.pid), "systemd"], capture_output=True)
    return int(found.stdout or 0)
