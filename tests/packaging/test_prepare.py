"""What scripts/prepare asks apt for, on machines that have nothing yet."""

import os
import subprocess

import pytest

from tests.helpers import REPOSITORY

SYSTEMS = {
    "debian": 'ID=debian\nHOME_URL="not.ubuntu"',
    "ubuntu": "ID=ubuntu\nID_LIKE=debian",
    "pop": 'ID=pop\nID_LIKE="ubuntu debian"',
}


def asked_for(folder, target, system, machine):
    """Stand-ins answer for the machine, and end the script at its first install."""
    programs = {
        "uname": f"echo {machine}",
        "id": "echo 0",
        "dpkg-query": "exit 1",
        "apt-get": f'[ "$1" = update ] || {{ echo "$@" >{folder}/asked; exit 9; }}',
    }
    for name, text in programs.items():
        (folder / name).write_text(f"#!/bin/sh\n{text}\n")
        (folder / name).chmod(0o755)
    (folder / "os-release").write_text(SYSTEMS[system])
    env = {"PATH": f"{folder}:{os.defpath}", "OS_RELEASE": str(folder / "os-release")}
    done = subprocess.run([REPOSITORY / "scripts/prepare", target], env=env, capture_output=True)
    assert done.returncode == 9, done.stderr
    return set((folder / "asked").read_text().split())


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize(("machine", "qemu"), [("x86_64", "x86"), ("aarch64", "arm")])
def test_make_test_installs_no_kernel_and_no_snap(tmp_path, system, machine, qemu):
    packages = asked_for(tmp_path, "test", system, machine)
    assert not any(name.startswith("linux-") for name in packages)
    assert {name for name in packages if "qemu" in name} == {f"qemu-system-{qemu}"}
    browsers = {name for name in packages if "chromium" in name}
    assert browsers == ({"chromium"} if system == "debian" else set())
