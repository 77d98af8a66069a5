"""`etxlab vm`: run a command under Debian's kernel, which has simulated radios."""

import argparse
import signal
import sys
from pathlib import Path
from typing import Any

from etxd.errors import UserError

MIN_MEMORY_MB = 256


def register(subparsers: Any) -> None:
    parser = subparsers.add_parser(
        "vm",
        help="run a command in a virtual machine that has mac80211_hwsim",
        description="Boots Debian's kernel under QEMU, with no network device, and runs COMMAND "
        "in it as root. The guest sees this machine's files. What it writes is discarded, except "
        "under the current directory and each --share.",
        epilog="example: etxlab vm -- etxlab run paper-fig1 --medium wifi",
    )
    add = parser.add_argument
    add("--share", type=Path, action="append", default=[], metavar="DIR", help="keep writes to DIR")
    add("--memory", type=int, default=2048, metavar="MB", help="the guest's memory (default 2048)")
    add("--cpus", type=int, default=1, metavar="N", help="the guest's processors (default 1)")
    add("--timeout", type=float, metavar="SECONDS", help="stop the guest after this long")
    add("--no-kvm", action="store_true", help="emulate the processor without trying KVM first")
    add("--steady", action="store_true", help="emulate, with a clock that ignores the host's load")
    add("--systemd", action="store_true", help="boot systemd, and run COMMAND as a service")
    add("words", nargs="*", metavar="COMMAND", help="after `--`; without one, a shell")
    parser.set_defaults(handler=_run)


def _run(args: argparse.Namespace) -> int:
    from etxlab.vm.machine import Machine, run_in_vm

    terminal = sys.stdin.isatty() and sys.stdout.isatty()
    if not args.words and not terminal:
        raise UserError("a shell needs a terminal; name a command: etxlab vm -- COMMAND")
    if args.memory < MIN_MEMORY_MB or args.cpus < 1:
        raise UserError(
            f"the guest needs --memory of {MIN_MEMORY_MB} or more, and --cpus of 1 or more"
        )
    if args.steady and args.cpus > 1:
        raise UserError("--steady emulates one processor; leave out --cpus")
    here = [] if Path.cwd() == Path("/") else [Path.cwd()]
    machine = Machine(
        shares=(*here, *args.share),
        memory_mb=args.memory,
        cpus=args.cpus,
        kvm=not args.no_kvm,
        steady=args.steady,
        systemd=args.systemd,
        timeout_s=args.timeout,
    )
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))  # so as to tidy up
    return run_in_vm(args.words or ["bash"], machine, terminal=terminal)
