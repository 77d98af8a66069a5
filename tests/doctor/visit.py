"""`etxd doctor` on one of a rig's boxes."""

import json
import subprocess

from tests.helpers import ETXD
from tests.kernel.rig import CONTROL, eventually


def run_doctor(box, *arguments, settings="", under=(), env=None):
    config = box.write("doctor.toml", settings)
    command = [*under, *ETXD, "doctor", "--control", CONTROL, "--config", config, *arguments]
    process = box.spawn(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, env=env)
    output, errors = process.communicate()
    assert errors == b""
    return process.returncode, output.decode()


def doctor(box, *arguments, **options):
    status, output = run_doctor(box, "--json", *(arguments or ["mesh0"]), **options)
    report = json.loads(output)
    assert status == bool(report["findings"])
    return report


def found(box, *arguments, **options):
    """The code and the subject of each finding."""
    findings = doctor(box, *arguments, **options)["findings"]
    return sorted((each["code"], each["subject"]) for each in findings)


def logged(box, code):
    """Wait until the daemon has this finding, and has logged it."""

    def finding():
        return next((each for each in box.ask("status")["findings"] if each["code"] == code), None)

    met = eventually(finding, f"{box.name}'s daemon to find {code}")
    eventually(lambda: f"{met['severity']}: {met['problem']}; " in box.log, "the log line")
    return met
