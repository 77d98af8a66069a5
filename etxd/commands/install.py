"""Install the systemd service so that it runs this very copy of etxd."""

import json
import os
import re
import shlex
import site
import stat
import subprocess
import sys
import sysconfig
from collections.abc import Iterator, Sequence
from pathlib import Path

from etxd.config.paths import CONFIG_FILE
from etxd.errors import UserError

PACKAGE = Path(__file__).resolve().parents[1]
UNIT_FILE = Path("/etc/systemd/system/etxd.service")
SYSUSERS_FILE = Path("/etc/sysusers.d/etxd.conf")
EXAMPLES_DIR = CONFIG_FILE.parent / "examples"
PLACEHOLDER_PROGRAM = "/usr/bin/etxd"
DEBIAN_TEMPLATES = Path("/usr/share/etxd/systemd")
FROM_APT = PACKAGE.is_relative_to("/usr/lib/python3/dist-packages")
HIDDEN_FROM_SERVICE = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")


def templates() -> Path:
    """Inside the package when it came from a wheel; beside it in a checkout."""
    if FROM_APT:
        return DEBIAN_TEMPLATES
    packaged = PACKAGE / "systemd"
    return packaged if packaged.is_dir() else PACKAGE.parent / "systemd"


def install_service(interfaces: Sequence[str], root: Path | None) -> Iterator[str]:
    """Do each step and describe it. With `root`, only write files, under that folder."""
    if root is None:
        _check_host()
        if FROM_APT:  # a unit in /etc would hide the package's, and outlive it
            yield "The package has installed the service"
            yield _name_interfaces(interfaces)
            return
    source, top = templates(), root or Path("/")
    unit = unit_text(_program(), _hidden_folders())
    yield _write(top, UNIT_FILE, unit)
    yield _write(top, SYSUSERS_FILE, (source / "etxd.sysusers").read_text("utf-8"))
    if os.path.lexists(config := top / CONFIG_FILE.relative_to("/")):
        yield f"Kept {config}" + (": set the interfaces there" if interfaces else "")
    else:
        yield _write(top, CONFIG_FILE, config_text(interfaces))
    for example in sorted((source / "examples").iterdir()):
        _write(top, EXAMPLES_DIR / example.name, example.read_text("utf-8"))
    yield f"Examples for radios and NAT are in {top / EXAMPLES_DIR.relative_to('/')}"
    if root is None:
        _call("systemd-sysusers", str(SYSUSERS_FILE))
        _call("systemctl", "daemon-reload")


def _name_interfaces(interfaces: Sequence[str]) -> str:
    """The package's file names none. One that the operator has changed stays as it is."""
    shipped = config_text(()).replace("\ninterfaces =", "\n#interfaces =")
    if os.path.lexists(CONFIG_FILE):
        if CONFIG_FILE.read_bytes() != shipped.encode():
            return f"Kept {CONFIG_FILE}" + (": set the interfaces there" if interfaces else "")
        CONFIG_FILE.unlink()
    return _write(Path("/"), CONFIG_FILE, config_text(interfaces))


def unit_text(program: Sequence[str], hidden_folders: Sequence[Path]) -> str:
    command = " ".join(map(_quoted, program))
    text = (templates() / "etxd.service").read_text("utf-8").replace(PLACEHOLDER_PROGRAM, command)
    binds = "".join(f"BindReadOnlyPaths={_quoted(str(folder))}\n" for folder in hidden_folders)
    return text.replace("ProtectHome=tmpfs\n", f"ProtectHome=tmpfs\n{binds}")


def config_text(interfaces: Sequence[str]) -> str:
    text = (templates() / "etxd.toml").read_text("utf-8")
    names = json.dumps(list(interfaces), ensure_ascii=False)
    return text.replace('interfaces = ["mesh0"]', f"interfaces = {names}", 1 if interfaces else 0)


def _program() -> list[str]:
    script = Path("/usr/bin" if FROM_APT else sysconfig.get_path("scripts"), "etxd")
    return [str(script)] if script.exists() else [sys.executable, "-m", "etxd"]


def _hidden_folders() -> list[Path]:
    """The parts of this installation that the unit's sandbox would otherwise cover up."""
    needed = {Path(sys.prefix), Path(sys.base_prefix), PACKAGE}
    needed |= {folder.resolve() for folder in needed}
    hidden = [path for path in needed if any(map(path.is_relative_to, HIDDEN_FROM_SERVICE))]
    return sorted(path for path in hidden if not any(other in path.parents for other in hidden))


def _quoted(word: str) -> str:
    if re.search(r"""["'\\$:]""", word) or not word.isprintable():
        raise UserError(f"a unit cannot name {word}; install etxd in a plainer folder")
    return f'"{word}"'.replace("%", "%%") if re.search(r"[\s%]", word) else word


def _check_host() -> None:
    if os.geteuid() != 0:
        raise UserError("installing the service needs root; run this with sudo")
    if not Path("/run/systemd/system").is_dir():
        raise UserError(
            "systemd is not running here; have your init system run `etxd run`, "
            "or pass --root DIR to write the files into an image"
        )
    if PACKAGE.is_relative_to(site.getusersitepackages()):
        raise UserError("etxd is installed for one user only; install it in a virtual environment")
    if not Path(__file__).stat().st_mode & stat.S_IROTH:
        folders = shlex.join(dict.fromkeys((sys.prefix, str(PACKAGE))))
        raise UserError(f"the service's user could not read etxd; run `chmod -R a+rX {folders}`")


def _write(top: Path, place: Path, text: str) -> str:
    """Replace a file in one step, whatever the umask, and keep what was there if it differs."""
    path, data = top / place.relative_to("/"), text.encode()
    note = ""
    try:
        for folder in reversed(path.parents):
            if not folder.exists():
                folder.mkdir()
                folder.chmod(0o755)
        if path.exists() and (previous := path.read_bytes()) != data:
            path.with_name(f"{path.name}.old").write_bytes(previous)
            note = f" (the previous one is {path.name}.old)"
        draft = path.with_name(f".{path.name}.new")
        draft.write_bytes(data)
        draft.chmod(0o644)
        draft.replace(path)
    except OSError as error:
        raise UserError(f"cannot write {path}: {error.strerror}") from None
    return f"Wrote {path}{note}"


def _call(*command: str) -> None:
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
    if done.returncode != 0:
        raise UserError(f"`{shlex.join(command)}` failed: {' '.join(done.stderr.split())}")
