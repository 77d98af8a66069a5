import io
import json
from pathlib import Path

import pytest

from etxd.errors import UserError
from etxlab.vm import kernel
from etxlab.vm.machine import Machine, run_in_vm

SCRIPT = Path(__file__).with_name("ibss.sh")


@pytest.mark.kernel
@pytest.mark.timeout(480)
def test_etxd_routes_between_ibss_radios_and_heeds_their_driver(tmp_path):
    """One boot serves all of this, since a boot is slow without KVM."""
    shared, unshared = tmp_path / "shared, with a comma", tmp_path / "unshared"
    shared.mkdir()
    unshared.mkdir()
    out, errors = io.BytesIO(), io.BytesIO()
    command = ["sh", str(SCRIPT), str(shared), str(unshared)]
    status = run_in_vm(command, Machine(shares=(shared,), timeout_s=450), out, errors)
    assert status == 7, (out.getvalue() + errors.getvalue()).decode()
    seen = dict(line.split(" ", 1) for line in out.getvalue().decode().splitlines())

    assert seen["devices"] == "lo"
    assert (shared / "kept").read_text() == "kept\n"
    assert list(unshared.iterdir()) == []
    assert b"==> /run/a.log <==" in errors.getvalue()

    assert (seen["mode"], seen["direct"]) == ("IBSS", "no")
    assert seen["route"].startswith("10.0.0.3 via 10.0.0.2 dev mesh0")
    assert seen["breaks_before"] == "0"
    assert "the radio reported" in seen["failing"]
    assert "the radio reported" in seen["left"]
    (neighbour,) = json.loads(seen["neighbors"])
    assert neighbour["address"] == "10.0.0.2"
    assert neighbour["capacity_bps"] == pytest.approx(0.6 * 2e6, rel=0.1)


@pytest.mark.kernel
def test_a_guest_that_overstays_is_stopped():
    with pytest.raises(UserError, match=r"stopped after 0\.5 s"):
        run_in_vm(["sleep", "600"], Machine(kvm=False, timeout_s=0.5), io.BytesIO(), io.BytesIO())


def test_without_a_kernel_the_package_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(kernel, "BOOT", tmp_path)
    with pytest.raises(UserError, match="install linux-image-amd64"):
        kernel.find_kernel()
