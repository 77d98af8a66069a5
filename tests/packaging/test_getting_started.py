"""The guide's own commands, on two Debian systems with simulated radios."""

import io
import re
import shlex
import shutil
from pathlib import Path

import pytest

from etxlab.vm.machine import Machine, run_in_vm
from tests.helpers import REPOSITORY
from tests.packaging.debian import build_package, unpack_system

BOXES = {"every box": (0, 1), "one box": (0,)}
AFTERWARDS = r"""
on 0 'ip route show table 654; etxd status; systemctl is-enabled etxd mesh0@wlan0'
for key in fwding nolearn; do on 0 "iw dev mesh0 get mesh_param mesh_$key"; done | xargs echo off:

# A stranger knows the name and the frequency.
iw dev wlan2 set type mp
ip link set wlan2 up
iw dev wlan2 mesh join etxmesh freq 2412 HT20
sleep 5
on 0 'iw dev mesh0 station dump'
echo "the stranger has $(iw dev wlan2 station dump | grep -c ESTAB) peers"
ip link set wlan2 down

for box in 0 1; do
    on $box 'systemctl stop mesh0@wlan0; iw dev | grep -c Interface | sed "s/^/interfaces left: /"
        cp /etc/etxd/examples/adhoc@.service /etc/systemd/system/; systemctl start adhoc@wlan0
        sed -i s/mesh0/wlan0/ /etc/etxd/etxd.toml; etxd reload'
done
other=$(on 1 'etxd status --json' | sed -n 's/^  "address": "\(.*\)",/\1/p')
until_true on 0 "ping -c 1 -W 2 $other"
on 0 "ip route get $other; etxd doctor"
"""


def steps():
    """Each block of the numbered steps, with what a person would type in answer to it."""
    guide = (REPOSITORY / "docs/getting-started.md").read_text()
    numbered = "".join(re.findall(r"^## \d\..*?(?=^## )", guide, re.S | re.M))
    for block in re.findall(r"```sh\n(.*?)```", numbered, re.S):
        yield ("tail -n 1 /run/printed" if "paste" in block else "echo y") + " >/run/typed"
        for box in BOXES[re.match(f"# On ({'|'.join(BOXES)})", block)[1]]:
            yield f"on {box} {shlex.quote(block)} </run/typed >/run/printed || failed=$?"
            yield 'cat /run/printed; [ -z "${failed:-}" ]'


@pytest.mark.kernel
@pytest.mark.timeout(3600)
def test_the_guide_takes_two_boxes_to_a_ping(tmp_path):
    package, system = build_package(tmp_path), unpack_system(12, tmp_path / "debian")
    (script := tmp_path / "steps.sh").write_text("\n".join([*steps(), AFTERWARDS]))
    command = ["sh", Path(__file__).with_name("two_boxes.sh"), script, system, package]
    out, errors = io.BytesIO(), io.BytesIO()
    status = run_in_vm(list(map(str, command)), Machine(steady=True), out, errors)
    shutil.rmtree(system)
    said = out.getvalue().decode()
    print(said)
    assert status == 0, errors.getvalue().decode()
    assert len(set(re.findall(r"bytes from (10\.77\.\d+\.\d+)", said))) == 2
    assert re.search(r"^10\.77\.\S+ \(.*\) +mesh0 +1\.\d\d .* yes$", said, re.M)
    assert "No findings for mesh0. The daemon answers. Heard 1 other node." in said
    assert re.search(r"^10\.77\.\S+ .*dev mesh0", said, re.M)
    assert re.search(r"^Keys +1$", said, re.M)
    assert "enabled\nenabled\noff: 0 1\n" in said
    assert re.findall(r"MFP:\s+(\w+)", said) == ["yes"]
    assert "the stranger has 0 peers" in said
    assert said.count("interfaces left: 1\n") == 2
    assert "dev wlan0 table 654" in said
    assert "No findings for wlan0." in said
