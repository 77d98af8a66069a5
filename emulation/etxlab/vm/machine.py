"""Boots the guest, relays its output and returns the command's exit status."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from importlib import resources
from pathlib import Path
from typing import BinaryIO, NamedTuple

from etxd.errors import UserError
from etxlab.vm import guest
from etxlab.vm.kernel import Kernel, find_kernel, initramfs


class Processor(NamedTuple):
    """How QEMU runs a guest of this host's architecture, whose programs the guest borrows."""

    package: str
    board: tuple[str, ...]
    emulated: str
    console: str
    terminal: str  # the second serial line, and how to attach it
    terminal_option: tuple[str, ...]


PROCESSORS = {
    # NumPy needs x86-64-v2, which QEMU's default processor lacks. Later ones emulate slowly.
    "x86_64": Processor(
        "qemu-system-x86", (), "Nehalem", "ttyS0", "ttyS1", ("-serial", "chardev:terminal")
    ),
    "aarch64": Processor(
        "qemu-system-arm",
        ("-machine", "virt,gic-version=max"),
        "cortex-a72",
        "ttyAMA0",
        "ttyS0",
        ("-device", "pci-serial,chardev=terminal"),
    ),
}
ARCHITECTURE = os.uname().machine
QEMU = f"qemu-system-{ARCHITECTURE}"
#: A nested /dev/kvm may open and yet never run a guest. A working one boots in about a second.
KVM_BOOT_LIMIT_S = 8.0
#: Marks that KVM has failed, until the next boot empties /run.
KVM_FAILED = Path(os.environ.get("XDG_RUNTIME_DIR", "/run"), "etxlab-kvm-failed")
POLL_S = 0.1
#: The guest is not this user's session, so it gets no more of the environment than programs need.
PASSED_VARIABLES = ("PATH", "HOME", "LANG", "LC_ALL", "TERM", "PYTHONPATH", "VIRTUAL_ENV")


@dataclass(frozen=True)
class Machine:
    """A guest with no network device. It reads the host's files, and writes only to `shares`."""

    shares: tuple[Path, ...] = ()
    memory_mb: int = 2048
    cpus: int = 1
    kvm: bool = True  # try it first
    #: Emulate one processor whose clock counts its instructions. Timers in the guest then
    #: behave alike however busy the host is.
    steady: bool = False
    systemd: bool = False  # as PID 1, with the command as its one service
    timeout_s: float | None = None


def run_in_vm(
    command: Sequence[str],
    machine: Machine,
    stdout: BinaryIO | None = None,
    stderr: BinaryIO | None = None,
    terminal: bool = False,
) -> int:
    """Runs `command` as root, in the current directory. Output goes to this process's by default.

    With `terminal`, the command has this process's terminal instead.
    """
    if ARCHITECTURE not in PROCESSORS:
        raise UserError(f"the virtual machine runs on {' and '.join(PROCESSORS)} only")
    if not shutil.which(QEMU):
        raise UserError(f"{QEMU} is not installed; install {PROCESSORS[ARCHITECTURE].package}")
    kernel = find_kernel()
    if not os.access(kernel.image, os.R_OK):
        raise UserError(f"cannot read {kernel.image}; run as root")
    outputs = {"stdout": stdout or sys.stdout.buffer, "stderr": stderr or sys.stderr.buffer}
    with tempfile.TemporaryDirectory(prefix="etxlab-vm-") as folder:
        job = Path(folder)
        _prepare(job, command, machine, kernel, terminal)
        for kvm in (True, False) if _worth_trying_kvm(machine) else (False,):
            _boot(_qemu_command(job, machine, kernel, kvm, terminal), job, machine, kvm, outputs)
            if (job / "booted").exists():
                break
        if not kvm and (job / "booted").exists() and _worth_trying_kvm(machine):
            with suppress(OSError):
                KVM_FAILED.touch()
        return _exit_status(job)


def _worth_trying_kvm(machine: Machine) -> bool:
    usable = os.access("/dev/kvm", os.W_OK) and not os.path.lexists(KVM_FAILED)
    return usable and machine.kvm and not machine.steady


def _prepare(
    job: Path, command: Sequence[str], machine: Machine, kernel: Kernel, terminal: bool
) -> None:
    for share in machine.shares:
        if not share.is_dir() or share.resolve() == Path("/"):
            raise UserError(f"cannot share {share}: name an existing folder other than /")
    shares = [share.resolve() for share in machine.shares]
    env = {name: os.environ[name] for name in PASSED_VARIABLES if name in os.environ}
    # The guest finds the etxd and etxlab that started it, whether or not their venv is active.
    own, system = Path(sys.executable).parent, "/usr/local/sbin:/usr/sbin:/usr/bin:/sbin:/bin"
    env["PATH"] = ":".join(filter(None, [str(own), env.get("PATH"), system]))
    init = resources.files("etxlab.vm").joinpath("init.sh").read_text()
    (job / "initramfs").write_bytes(initramfs(kernel, init))
    (job / "boot.sh").write_text(
        guest.boot_script(shares, kernel.modules.resolve(), machine.systemd)
    )
    line = PROCESSORS[ARCHITECTURE].terminal if terminal else None
    (job / "job.sh").write_text(guest.job_script(command, Path.cwd(), env, line))
    for name in ("stdout", "stderr", "console"):
        (job / name).touch()


def _qemu_command(
    job: Path, machine: Machine, kernel: Kernel, kvm: bool, terminal: bool
) -> list[str]:
    def export(tag: str, path: Path, options: str = "") -> list[str]:
        quoted = str(path.resolve()).replace(",", ",,")
        fixed = "security_model=none,multidevs=remap"
        return ["-virtfs", f"local,path={quoted},mount_tag={tag},{fixed}{options}"]

    # Without the kernel's hardening against other tenants, an emulated processor is much faster.
    arguments = "quiet panic=-1 mitigations=off init_on_alloc=0 cryptomgr.notests"
    arguments += " no_timer_check"  # on a busy host the check fails, and the kernel panics
    processor = PROCESSORS[ARCHITECTURE]
    arguments += f" console={processor.console}"
    words = [
        QEMU,
        *processor.board,
        "-nodefaults",
        "-no-reboot",
        "-display",
        "none",
        "-nic",
        "none",
    ]
    words += ["-accel", "kvm" if kvm else "tcg", "-cpu", "host" if kvm else processor.emulated]
    words += ["-icount", "shift=0"] * machine.steady  # an instruction takes a nanosecond
    words += ["-m", str(machine.memory_mb), "-smp", str(machine.cpus)]
    words += ["-kernel", str(kernel.image), "-initrd", str(job / "initramfs"), "-append", arguments]
    words += ["-serial", f"file:{job / 'console'}"]
    if terminal:
        words += ["-chardev", "stdio,id=terminal,signal=off", *processor.terminal_option]
    words += export("host", Path("/"), ",readonly=on") + export("job", job)
    for number, share in enumerate(machine.shares):
        words += export(f"share{number}", share)
    return words


def _boot(
    words: list[str], job: Path, machine: Machine, kvm: bool, outputs: dict[str, BinaryIO]
) -> None:
    """Runs QEMU until the guest powers off, or until KVM has proved useless."""
    started = time.monotonic()
    with ExitStack() as stack:
        sources = {name: stack.enter_context((job / name).open("rb")) for name in outputs}
        log = stack.enter_context((job / "qemu.log").open("wb"))
        # setpriv takes the guest down with this process, however that ends.
        qemu = subprocess.Popen(["setpriv", "--pdeathsig", "TERM", *words], stderr=log)
        stack.callback(qemu.wait)
        stack.callback(qemu.terminate)
        while qemu.returncode is None:
            with suppress(subprocess.TimeoutExpired):
                qemu.wait(POLL_S)
            for name, output in outputs.items():
                output.write(sources[name].read())
                output.flush()
            elapsed_s = time.monotonic() - started
            if kvm and elapsed_s > KVM_BOOT_LIMIT_S and not (job / "booted").exists():
                return
            if machine.timeout_s is not None and elapsed_s > machine.timeout_s:
                raise UserError(
                    f"the virtual machine was stopped after {machine.timeout_s:g} s; "
                    "allow it longer with --timeout"
                )


def _exit_status(job: Path) -> int:
    with suppress(FileNotFoundError, ValueError):
        return int((job / "status").read_text())
    said = "".join((job / name).read_text(errors="replace") for name in ("qemu.log", "console"))
    lines = [line.strip() for line in said.splitlines() if line.strip()]
    cause = next((line for line in lines if "panic" in line), lines[0] if lines else "no message")
    raise UserError(f"the virtual machine stopped before the command ended: {cause}")
