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

BOXES = {"both boxes": (0, 1), "the first box": (0,), "the second box": (1,)}
AFTERWARDS = """
on 0 'ip route get 10.77.0.2; etxd status; systemctl is-enabled etxd mesh0@wlan0'
on 1 'systemctl stop mesh0@wlan0; iw dev | grep -c Interface | sed "s/^/interfaces left: /"'
"""


def steps():
    """Each block of the numbered steps, with what a person would type in answer to it."""
    guide = (REPOSITORY / "docs/getting-started.md").read_text()
    numbered = "".join(re.findall(r"^## \d\..*?(?=^## )", guide, re.S | re.M))
    for block in re.findall(r"```sh\n(.*?)```", numbered, re.S):
        typed = "tail -n 1 /run/printed" if "paste" in block else "echo y"
        for box in BOXES[re.match(f"# On ({'|'.join(BOXES)})", block)[1]]:
            yield f"{typed} >/run/typed"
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
    assert "bytes from 10.77.0.2" in said
    assert re.search(r"^10\.77\.0\.2 +mesh0 +1\.\d\d .* yes$", said, re.M)
    assert "No findings for mesh0. The daemon answers. Heard 1 other node." in said
    assert "dev mesh0 table 654" in said
    assert re.search(r"^Keys +1$", said, re.M)
    assert "enabled\nenabled\ninterfaces left: 1\n" in said
