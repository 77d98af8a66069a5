"""etxd's package, and the Debian systems to install it on."""

import subprocess
import sys
from pathlib import Path

from etxlab.vm.kernel import UNPACKED
from tests.helpers import REPOSITORY


def build_package(folder, *options):
    command = [sys.executable, REPOSITORY / "packaging/build", "--out", folder, *options]
    return Path(subprocess.check_output(command, text=True).strip())


def unpack_system(number, folder):
    archive = UNPACKED / f"debian-{number}.tar"
    assert archive.exists(), "run `scripts/prepare test`"
    folder.mkdir()
    subprocess.run(["tar", "-C", folder, "--numeric-owner", "-xf", archive], check=True)
    subprocess.run(["chroot", folder, "apt-get", "update", "-qq"], check=True)  # its local source
    return folder
