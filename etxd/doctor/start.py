"""What would make a daemon refuse to start here. A running one has passed all of it."""

import errno
import os
import pwd
import socket
import stat
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from shlex import quote

from etxd.config.keyfile import SERVICE_GROUP
from etxd.doctor.diagnosis import Diagnosis
from etxd.doctor.site import Site
from etxd.linux.host.sysctls import wanted_settings
from etxd.protocol.wire.messages import PORT


def ports_in_use(site: Site) -> Iterator[Diagnosis]:
    for link in site.layout.links:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
            try:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, link.name.encode())
                sock.bind(("", PORT))
            except OSError as error:
                if error.errno == errno.EADDRINUSE:
                    problem = f"UDP port {PORT} is in use on {link.name}"
                    remedy = f"stop the program that holds it (`ss -ulpn sport = {PORT}` names it)"
                    yield Diagnosis("port-in-use", link.name, problem, remedy)


def fixed_sysctls(site: Site) -> Iterator[Diagnosis]:
    """Settings that are wrong and cannot be written, as in many containers."""
    changes = wanted_settings(site.host, [link.index for link in site.layout.links], ())
    required = {each.key.path(site.host): each.value for each in changes if each.required}
    for path, value in required.items():
        with suppress(FileNotFoundError):
            if int(path.read_text()) != value and not os.access(path, os.W_OK):
                problem = f"{path} must be {value}, and is read-only"
                yield Diagnosis("sysctl", str(path), problem, "set it before etxd starts")


def hidden_from_service(files: list[Path]) -> Iterator[Diagnosis]:
    """Root can read any file, so the service's failure to read one comes as a surprise."""
    try:
        user = pwd.getpwnam(SERVICE_GROUP)
    except KeyError:
        return
    groups = os.getgrouplist(user.pw_name, user.pw_gid)
    for path in files:
        with suppress(OSError):
            about = path.stat()
            bit = stat.S_IRGRP if about.st_gid in groups else stat.S_IROTH
            if not about.st_mode & (stat.S_IRUSR if about.st_uid == user.pw_uid else bit):
                name = quote(str(path))
                yield Diagnosis(
                    "rights",
                    str(path),
                    f"the service's user cannot read {path}",
                    "give it to the service's group",
                    f"chgrp {SERVICE_GROUP} {name}; chmod 640 {name}",
                )
