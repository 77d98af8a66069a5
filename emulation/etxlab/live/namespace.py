"""Namespaces that have no name, and so cannot outlive the process that holds them open."""

import contextlib
import ctypes
import fcntl
import os
import resource
import shutil
import socket
import struct
import subprocess
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from etxd.errors import UserError

T = TypeVar("T")

CLONE_FS, CLONE_NEWNS, CLONE_NEWNET = 0x200, 0x20000, 0x40000000
MS_BIND = 0x1000
SIOCETHTOOL, ETHTOOL_STXCSUM = 0x8946, 0x17
SYSTEM_DIRECTORIES = ("/usr/local/sbin", "/usr/sbin", "/sbin")  # not on every user's PATH
PACKAGES = {
    "bird": "bird2",
    "ip": "iproute2",
    "nft": "nftables",
    "nsenter": "util-linux",
    "tc": "iproute2",
    "unshare": "util-linux",
}
# Process 1 of a sandbox. `cat` ends when our end of its pipe closes, however we die, and the
# kernel then kills every process in the PID namespace. Meanwhile the shell reaps orphans.
INIT_SCRIPT = "mount -t tmpfs -o mode=700 etxlab /run && echo ready && cat; exit"
INIT_NAME = "etxlab-sandbox"

_libc = ctypes.CDLL(None, use_errno=True)


def require(*programs: str) -> None:
    """Refuse, with the remedy, unless we are root and have these programs."""
    if os.geteuid() != 0:
        raise UserError(
            "making network namespaces needs root; run this with sudo, "
            "or use `etxlab run --medium sim`, which needs none"
        )
    if missing := [name for name in dict.fromkeys(programs) if not _which(name)]:
        if "/" in missing[0]:
            raise UserError(f"cannot run {missing[0]}: it is missing, or not executable")
        packages = " ".join(sorted({PACKAGES.get(name, name) for name in missing}))
        raise UserError(
            f"cannot find {', '.join(missing)}; on Debian or Ubuntu: apt install {packages}"
        )


def locate(program: str) -> str:
    return _which(program) or program


def last_line(text: str) -> str:
    """Where a program usually says why it failed."""
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    return lines[-1] if lines else "it gave no reason"


class Sandbox:
    """A PID namespace and a private /run. All that runs or is stored there ends with us."""

    def __init__(self) -> None:
        require("unshare", "ip", "nft")
        _raise_descriptor_limit()
        self.children: list[subprocess.Popen[bytes]] = []
        self._descriptors: list[int] = []
        flags = ["--net", "--mount-proc", "--pid", "--fork", "--kill-child"]
        self._init = subprocess.Popen(
            [locate("unshare"), *flags, "sh", "-c", INIT_SCRIPT, INIT_NAME],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            start_new_session=True,
            cwd="/",
        )
        assert self._init.stdout
        if (answer := self._init.stdout.readline()) != b"ready\n":
            self.close()
            raise UserError(
                f"cannot make namespaces ({last_line(answer.decode(errors='replace'))}); "
                "in a container, start it with --privileged"
            )
        self.pid = self._init.pid
        self.directory = Path(f"/proc/{self.pid}/root/run")
        self.proc_fd = self.hold("/proc")
        self.mount_fd = self.hold(f"/proc/{self.pid}/ns/mnt")
        self.pid_fd = self.hold(f"/proc/{self.pid}/ns/pid_for_children")

    def hold(self, path: str, dir_fd: int | None = None) -> int:
        """Keep a file open for as long as the sandbox lasts."""
        descriptor = os.open(path, os.O_RDONLY, dir_fd=dir_fd)
        self._descriptors.append(descriptor)
        return descriptor

    def close(self) -> None:
        assert self._init.stdin and self._init.stdout
        self._init.stdin.close()
        self._init.stdout.close()
        # A PID namespace ends only when its members have been reaped, and these are ours.
        for process in [*self.children, self._init]:
            process.wait()
        while self._descriptors:
            os.close(self._descriptors.pop())


class Namespace:
    """A network namespace in a sandbox, with a /run and a /sys of its own."""

    def __init__(self, sandbox: Sandbox, label: str, adopt: str | None = None) -> None:
        self._sandbox = sandbox
        self.directory = sandbox.directory / label  # its /run, as seen from outside
        self.directory.mkdir()
        self.net_fd, self.mount_fd = _in_new_thread(lambda: self._create(label, adopt))
        self.net_path = f"/proc/{os.getpid()}/fd/{self.net_fd}"

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """Run a function inside. A socket that it makes stays there, whoever uses it."""

        def inside() -> T:
            _enter(self.mount_fd, self.net_fd, self._sandbox.pid_fd)
            return function(*arguments)

        return _in_new_thread(inside)

    def spawn(self, argv: Sequence[str], **popen: Any) -> subprocess.Popen[bytes]:
        """Start a program inside, out of reach of the terminal's Ctrl-C."""
        command = [locate(argv[0]), *argv[1:]]
        popen = {"stdin": subprocess.DEVNULL, "start_new_session": True, **popen}

        def start() -> subprocess.Popen[bytes]:
            process = subprocess.Popen(command, **popen)
            self._sandbox.children.append(process)
            return process

        return self.call(start)

    def run(self, *argv: str, stdin: str = "", pass_fds: Sequence[int] = ()) -> str:
        """Run a program inside to its end, and return what it printed."""
        pipe = subprocess.PIPE
        process = self.spawn(argv, stdin=pipe, stdout=pipe, stderr=pipe, pass_fds=pass_fds)
        output, errors = process.communicate(stdin.encode())
        self._sandbox.children.remove(process)
        if process.returncode:
            reason = errors.decode(errors="replace").strip().partition("\n")[0]
            status = f"exit status {process.returncode}"
            raise UserError(f"`{Path(argv[0]).name}` failed in the lab: {reason or status}")
        return output.decode(errors="replace")

    def ip(self, *commands: str, pass_fds: Sequence[int] = ()) -> None:
        self.run("ip", "-batch", "-", stdin="\n".join(commands) + "\n", pass_fds=pass_fds)

    def nft(self, script: str) -> None:
        self.run("nft", "-f", "-", stdin=script)

    def sysctl(self, values: dict[str, int]) -> None:
        """Set keys under /proc/sys/net, apart from those that this kernel lacks."""

        def write() -> None:
            for key, value in values.items():
                with contextlib.suppress(FileNotFoundError):
                    Path("/proc/sys/net", key).write_text(str(value))

        self.call(write)

    def disable_offload(self, interface: str) -> None:
        """Make real frames: checksums filled in, and TCP cut to the MTU before a link loses it."""
        command = (ctypes.c_uint32 * 2)(ETHTOOL_STXCSUM, 0)
        request = struct.pack("16sP16x", interface.encode(), ctypes.addressof(command))
        with self.call(socket.socket, socket.AF_INET, socket.SOCK_DGRAM) as handle:
            fcntl.ioctl(handle, SIOCETHTOOL, request)

    def _create(self, label: str, adopt: str | None) -> tuple[int, int]:
        sandbox = self._sandbox
        if adopt:
            _check(_libc.setns(sandbox.hold(adopt), CLONE_NEWNET))
        _enter(sandbox.mount_fd)
        _check(_libc.unshare(CLONE_NEWNS if adopt else CLONE_NEWNS | CLONE_NEWNET))
        _check(_libc.mount(f"/run/{label}".encode(), b"/run", None, ctypes.c_ulong(MS_BIND), None))
        _check(_libc.mount(b"sysfs", b"/sys", b"sysfs", ctypes.c_ulong(0), None))
        net, mount = (sandbox.hold(f"thread-self/ns/{k}", sandbox.proc_fd) for k in ("net", "mnt"))
        return net, mount


def _in_new_thread(function: Callable[[], T]) -> T:
    """Namespaces belong to a thread, so one that is thrown away need not find its way back."""
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(function).result()


def _enter(*descriptors: int) -> None:
    _check(_libc.unshare(CLONE_FS))  # or the kernel refuses a thread a new mount namespace
    for descriptor in descriptors:
        _check(_libc.setns(descriptor, 0))


def _check(status: int) -> None:
    if status != 0:
        raise UserError(f"cannot set up a namespace: {os.strerror(ctypes.get_errno())}")


def _which(program: str) -> str | None:
    path = os.pathsep.join([os.environ.get("PATH", os.defpath), *SYSTEM_DIRECTORIES])
    return shutil.which(program, path=path)


def _raise_descriptor_limit() -> None:
    """Each node takes a few descriptors, and the usual soft limit is 1,024."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65536)), hard))
