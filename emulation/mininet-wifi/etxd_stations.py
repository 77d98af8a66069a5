"""Runs etxd on Mininet-WiFi's stations. Copy this file next to your own script.

It needs only the standard library, since Mininet-WiFi usually runs under the system's Python.
"""

import json
import re
import shlex
import shutil
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

POLL_S = 0.5
MAX_POLLS = 400  # not a time, so that a slow virtual machine gets longer
SEARCHES, PINGS = 8, 10
WARM_UP_S = 15  # for measuring links; with hop count a daemon waits as long by itself
LAPSE_S = 7  # after which an unused route has gone
CLONE_BIN = Path(__file__).resolve().parent / "../../.venv/bin"  # sudo drops it from the PATH


@contextmanager
def running_etxd(stations, *flags):
    """Runs `etxd run FLAGS` on all radios of each station, for the length of a `with` block.

    Use it after `net.build()`. The block begins once every daemon routes. In it, a station's
    commands such as `etxd routes` reach that station's own daemon.
    """
    etxd = shutil.which("etxd") or shutil.which("etxd", path=CLONE_BIN)
    if etxd is None:
        raise SystemExit("etxd is not on root's PATH; install it, or run `make demo` in its clone")
    etxd = Path(etxd).absolute()
    logs = Path(tempfile.mkdtemp(prefix="etxd-"))
    print(f"*** Starting etxd; its logs are in {logs}")
    with ExitStack() as stack:
        daemons = []
        for station in stations:
            station.cmd(f"export PATH=$PATH:{shlex.quote(str(etxd.parent))}")
            radios = [radio.name for radio in station.wintfs.values()]
            log = logs / f"{station.name}.log"
            with log.open("wb") as output:
                command = [str(etxd), "run", *radios, *flags]
                daemon = station.popen(command, stdout=output, stderr=output)
            stack.callback(daemon.wait)
            stack.callback(daemon.terminate)
            daemons.append((station, daemon, log))
        for station, daemon, log in daemons:
            if not _begins_to_route(station, daemon, etxd):
                raise SystemExit(f"etxd does not route on {station.name}:\n{log.read_text()}")
        yield


def compare_metrics(stations, source, address, searches=SEARCHES):
    """Prints and returns the share of pings that are answered, with hop count and with ETX.

    Hop count can find the best path by luck, so each metric searches for it several times.
    """
    shares = {}
    for metric in ("hops", "etx"):
        answered, warm_s = 0, time.monotonic() + WARM_UP_S
        with running_etxd(stations, "--metric", metric):
            for _ in range(searches):
                time.sleep(max(LAPSE_S, warm_s - time.monotonic()))
                ping = source.popen(
                    ["ping", "-q", "-c", str(PINGS), "-i", "0.2", "-W", "3", address]
                )
                answered += int(re.search(rb"(\d+) received", ping.communicate()[0])[1])
        shares[metric] = answered / (searches * PINGS)
        print(f"*** {metric}: {shares[metric]:.0%} of the pings answered, over {searches} searches")
    return shares


def _begins_to_route(station, daemon, etxd):
    for _ in range(MAX_POLLS):
        status = station.popen([str(etxd), "status", "--json"], stderr=subprocess.DEVNULL)
        answer, _ = status.communicate()
        if daemon.poll() is not None:
            break
        if status.returncode == 0 and json.loads(answer)["state"] == "routing":
            return True
        time.sleep(POLL_S)
    return False
