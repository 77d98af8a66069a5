import io
import json
import subprocess
from pathlib import Path

import pytest

from etxd.errors import UserError
from etxlab.vm import kernel, machine
from etxlab.vm.machine import Machine, run_in_vm

SCRIPT = Path(__file__).with_name("ibss.sh")


@pytest.mark.kernel
@pytest.mark.timeout(3600)
def test_etxd_routes_between_ibss_radios_and_heeds_their_driver(tmp_path):
    """One boot serves all of this, since a boot is slow."""
    shared, unshared = tmp_path / "shared, with a comma", tmp_path / "unshared"
    shared.mkdir()
    unshared.mkdir()
    out, errors = io.BytesIO(), io.BytesIO()
    command = ["sh", str(SCRIPT), str(shared), str(unshared)]
    status = run_in_vm(command, Machine(shares=(shared,), steady=True), out, errors)
    assert status == 7, (out.getvalue() + errors.getvalue()).decode()
    seen = dict(line.split(" ", 1) for line in out.getvalue().decode().splitlines())

    assert seen["devices"] == "lo"
    assert (shared / "kept").read_text() == "kept\n"
    assert list(unshared.iterdir()) == []
    assert b"==> /run/a.log <==" in errors.getvalue()

    assert (seen["mode"], seen["direct"]) == ("IBSS", "no")
    assert seen["route"].startswith("10.0.0.3 via 10.0.0.2 dev mesh0")
    assert seen["breaks_before"] == "0"
    assert "checks of the link went unanswered" in seen["failing"]
    assert seen["left"] == "doubts 10.0.0.1"
    assert seen["bridged"] == "port0 has 802.11s forwarding on"
    (neighbour,) = json.loads(seen["neighbors"])
    assert neighbour["address"] == "10.0.0.2"
    assert neighbour["capacity_bps"] == pytest.approx(0.6 * 2e6, rel=0.1)


@pytest.mark.kernel
def test_a_guest_that_overstays_is_stopped():
    with pytest.raises(UserError, match=r"stopped after 0\.5 s"):
        run_in_vm(["sleep", "600"], Machine(kvm=False, timeout_s=0.5), io.BytesIO(), io.BytesIO())


def test_without_a_kernel_the_way_to_one_is_named(monkeypatch, tmp_path):
    monkeypatch.setattr(kernel, "ROOTS", (tmp_path,))
    with pytest.raises(UserError, match="scripts/unpack-debian kernel"):
        kernel.find_kernel()


@pytest.mark.parametrize("packer", ["xz", "zstd"])
def test_compressed_modules_reach_the_initramfs_unpacked(monkeypatch, tmp_path, packer):
    modules, code = tmp_path / "lib/modules/6.8.0", b"the code of a module " * 20
    modules.mkdir(parents=True)
    (tmp_path / "boot").mkdir()
    (tmp_path / "boot/vmlinuz-6.8.0").touch()
    (modules / "9p.ko").write_bytes(code)
    subprocess.run([packer, "-q", modules / "9p.ko"], check=True)
    (packed,) = modules.glob("9p.ko.*")
    (modules / "modules.dep").write_text(f"{packed.name}:\nmac80211_hwsim.ko:\n")
    monkeypatch.setattr(kernel, "ROOTS", (tmp_path,))
    monkeypatch.setattr(kernel, "_static_busybox", bytes)
    assert code in kernel.initramfs(kernel.find_kernel(), "")


def test_kvm_that_has_failed_is_not_tried_again(monkeypatch, tmp_path):
    tries = []

    def boot(words, job, _machine, kvm, _outputs):
        tries.append(kvm)
        if not kvm:
            (job / "booted").touch()
            (job / "status").write_text("0")

    monkeypatch.setattr(machine, "KVM_FAILED", tmp_path / "failed")
    monkeypatch.setattr(machine, "QEMU", "true")
    monkeypatch.setattr(machine, "_boot", boot)
    monkeypatch.setattr(machine, "_prepare", lambda *_: None)
    monkeypatch.setattr(machine, "find_kernel", lambda: kernel.Kernel(tmp_path, tmp_path))
    monkeypatch.setattr(machine.os, "access", lambda *_: True)
    for _ in range(2):
        assert run_in_vm(["true"], Machine(), io.BytesIO(), io.BytesIO()) == 0
    assert tries == [True, False, False]
