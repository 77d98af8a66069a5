import io
import json
from pathlib import Path

import pytest

from etxlab.vm.machine import Machine, run_in_vm


@pytest.mark.kernel
@pytest.mark.timeout(3600)
def test_missing_modules_and_radio_settings_are_named():
    """One boot serves all of this, since a boot is slow."""
    out, errors = io.BytesIO(), io.BytesIO()
    command = ["sh", str(Path(__file__).with_name("in_vm.sh"))]
    status = run_in_vm(command, Machine(steady=True), out, errors)
    assert status == 0, (out.getvalue() + errors.getvalue()).decode()
    seen = dict(line.split(" ", 1) for line in out.getvalue().decode().splitlines())

    def found(key):
        findings = json.loads(seen[key])["findings"]
        return [(each["code"], each["subject"]) for each in findings if each["code"] != "interface"]

    assert found("no_nfnetlink") == [("kernel-feature", "nftables")]
    assert "this kernel has no nftables" in seen["no_nfnetlink_run"]
    assert "nfnetlink" in seen["no_nfnetlink_run"]
    assert found("no_nft_ct") == [("kernel-feature", "nft_ct")]
    assert "notrack" in seen["no_nft_ct"]

    assert seen["two_hops_pass_for_one"] == "yes"
    assert "error: mesh0 has 802.11s forwarding on (mesh_fwding=1)" in seen["logged"]
    assert found("planted") == [("mesh-forwarding", "mesh0"), ("power-save", "mesh0")]
    assert (found("mended"), seen["two_hops_are_two"]) == ([], "yes")
    assert found("station") == [("power-save", "wlan3")]
