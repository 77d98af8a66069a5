"""The guest's kernel, and the small initramfs that gives it the host's files."""

import lzma
import re
import shutil
import stat
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from etxd.errors import UserError

#: Where `scripts/prepare` unpacks Debian's kernel, and the tests' Debian systems.
UNPACKED = Path(sys.prefix, "share/etxlab")
ROOTS = (UNPACKED / "kernel", Path("/"))
#: What it takes to mount the root. The guest loads the rest from `Kernel.modules`.
ROOT_MODULES = ("virtio_pci", "9pnet_virtio", "9p", "overlay")


@dataclass(frozen=True)
class Kernel:
    image: Path
    modules: Path


def find_kernel() -> Kernel:
    """The newest kernel that has mac80211_hwsim: an unpacked one, or else an installed one."""
    for root in ROOTS:
        for image in sorted(root.glob("boot/vmlinuz-*"), key=_version, reverse=True):
            modules = root / "lib/modules" / image.name.removeprefix("vmlinuz-")
            if (modules / "modules.dep").exists() and "mac80211_hwsim" in _dependencies(modules):
                return Kernel(image, modules)
    raise UserError(
        "found no kernel that has mac80211_hwsim; unpack Debian's with "
        f"`scripts/unpack-debian kernel {UNPACKED}`, from etxd's source"
    )


def initramfs(kernel: Kernel, init_script: str) -> bytes:
    """BusyBox, `init_script` as /init, and /modules/* numbered in the order they must load."""
    program, folder = stat.S_IFREG | 0o755, stat.S_IFDIR | 0o755
    entries = [
        ("busybox", program, _static_busybox()),
        ("init", program, init_script.encode()),
        ("modules", folder, b""),
    ]
    for number, path in enumerate(_load_order(kernel.modules)):
        entries.append((f"modules/{number:02}-{_module_name(path)}.ko", program, _code(path)))
    entries.append(("TRAILER!!!", 0, b""))
    return b"".join(_cpio_entry(inode, *entry) for inode, entry in enumerate(entries, 1))


def _code(module: Path) -> bytes:
    """Debian 13 compresses its modules with xz, and Ubuntu 24.04 with zstd."""
    if module.suffix != ".zst":
        code = module.read_bytes()
        return lzma.decompress(code) if module.suffix == ".xz" else code
    if not shutil.which("zstd"):
        raise UserError(f"cannot unpack {module}; install zstd")
    done = subprocess.run(["zstd", "-dcq", module], capture_output=True, check=False)
    if done.returncode:
        raise UserError(f"cannot unpack {module}: {done.stderr.decode(errors='replace').strip()}")
    return done.stdout


def _version(image: Path) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", image.name)]


def _module_name(path: Path) -> str:
    return path.name.partition(".")[0].replace("-", "_")


def _dependencies(modules: Path) -> dict[str, list[Path]]:
    """For each module, its file and then all that it needs, the deepest last."""
    lines = (modules / "modules.dep").read_text().splitlines()
    rows = [[modules / word for word in line.replace(":", " ").split()] for line in lines]
    return {_module_name(row[0]): row for row in rows if row}


def _load_order(modules: Path) -> list[Path]:
    needs = _dependencies(modules)  # a module that is not listed is built in
    files = (path for name in ROOT_MODULES for path in reversed(needs.get(name, [])))
    return list(dict.fromkeys(files))


def _static_busybox() -> bytes:
    path = shutil.which("busybox")
    code = Path(path).read_bytes() if path else b""
    if not code or b"/ld-linux" in code[:4096]:  # a dynamic program names its loader there
        raise UserError("the virtual machine needs a static BusyBox; install busybox-static")
    return code


def _cpio_entry(inode: int, name: str, mode: int, data: bytes) -> bytes:
    """One file in the "newc" format, the only one that the kernel unpacks."""
    fields = (inode, mode, 0, 0, 1, 0, len(data), 0, 0, 0, 0, len(name) + 1, 0)
    header = f"070701{''.join(f'{field:08x}' for field in fields)}{name}\0".encode()
    return header + bytes(-len(header) % 4) + data + bytes(-len(data) % 4)
