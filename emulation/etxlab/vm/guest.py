"""The scripts that the guest runs once it has its root: set up, run the command, power off."""

import shlex
from collections.abc import Mapping, Sequence
from pathlib import Path

#: Where the guest sees the folder that carries its scripts, its output and its exit status.
JOB = "/run/vm/job"
BUSYBOX = "/run/vm/busybox"

_UNIT = f"""\
[Unit]
Wants=dbus.socket
After=dbus.socket

[Service]
Type=oneshot
ExecStart=/bin/sh {JOB}/job.sh
"""


def boot_script(shares: Sequence[Path], modules: Path, systemd: bool) -> str:
    """Mounts the writable folders, then starts the job, as PID 1 or as systemd's only service."""
    lines = ["set -e", "export PATH=/usr/sbin:/usr/bin:/sbin:/bin", f"{BUSYBOX} ip link set lo up"]
    if modules.parent != Path("/lib/modules").resolve():  # an unpacked kernel
        usual, actual = shlex.quote(f"/lib/modules/{modules.name}"), shlex.quote(str(modules))
        lines += [f"mkdir -p {usual}", f"{BUSYBOX} mount --bind {actual} {usual}"]
    # Uncached, a Python that lives in a share takes minutes to import. Writes leave in a second.
    options = "trans=virtio,version=9p2000.L,msize=512000,cache=loose"
    lines += [f"echo 100 >/proc/sys/vm/dirty_{key}_centisecs" for key in ("expire", "writeback")]
    for number, folder in enumerate(shares):
        lines.append(f"{BUSYBOX} mount -t 9p -o {options} share{number} {shlex.quote(str(folder))}")
    if not systemd:
        return "\n".join([*lines, f"exec /bin/sh {JOB}/job.sh", ""])
    return "\n".join(
        [
            *lines,
            # Only in the overlay: the host's disks and enabled services are not the guest's.
            "rm -rf /etc/fstab /etc/systemd/system/*.wants /.dockerenv",
            "mkdir -p /run/systemd/system",
            *(f"ln -s /dev/null /run/systemd/system/{unit}" for unit in _NOT_IN_GUEST),
            f"printf %s {shlex.quote(_UNIT)} > /run/systemd/system/etxlab-job.service",
            "exec /lib/systemd/systemd --unit=etxlab-job.service --show-status=no",
            "",
        ]
    )


# These would walk the host's whole /tmp through 9p, or ask questions on the console.
_NOT_IN_GUEST = ("systemd-tmpfiles-setup.service", "systemd-firstboot.service", "timers.target")


def job_script(
    command: Sequence[str], cwd: Path, env: Mapping[str, str], terminal: str | None
) -> str:
    """Runs the command, on the serial line `terminal`, or else with its output sent to files."""
    words = ["env", "-i", "-C", str(cwd), *(f"{key}={value}" for key, value in env.items())]
    run = shlex.join([*words, *command])
    if terminal:
        lines = [f"setsid -w -c {run} <>/dev/{terminal} >&0 2>&0", "status=$?"]
    else:
        lines = [
            # Pipes, so that a command which reopens /dev/stderr does not truncate the file.
            "mkfifo /run/vm/stdout /run/vm/stderr",
            f"cat /run/vm/stdout >>{JOB}/stdout & out=$!",
            f"cat /run/vm/stderr >>{JOB}/stderr & err=$!",
            f"{run} </dev/null >/run/vm/stdout 2>/run/vm/stderr",
            "status=$?",
            # What the command left running would hold the pipes open for ever.
            "(sleep 2; kill $out $err) & wait $out $err",
        ]
    return "\n".join([*lines, "sync", f"echo $status >{JOB}/status", f"{BUSYBOX} poweroff -f", ""])
