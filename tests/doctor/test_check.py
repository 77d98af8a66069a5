import re
import subprocess
import sys
import tomllib

from etxd.config import paths
from etxd.doctor.diagnosis import SEVERITIES
from tests.control.mesh import etxd
from tests.helpers import REPOSITORY


def test_a_bare_check_shows_the_defaults_until_there_is_a_file(monkeypatch, tmp_path):
    monkeypatch.setattr(paths, "CONFIG_FILE", file := tmp_path / "etxd.toml")
    status, out, err = etxd("check")
    assert (status, tomllib.loads(out)["metric"]) == (0, "etx")
    assert err == f"etxd: there is no {file}, so these are the defaults\n"
    assert etxd("check", file).status == 1

    file.write_text('metric = "hops"')
    assert tomllib.loads(etxd("check").out)["metric"] == "hops"


def test_the_manual_lists_every_finding_with_its_severity():
    manual = (REPOSITORY / "docs/doctor.md").read_text()
    assert dict(re.findall(r"(?m)^\| `([\w-]+)` \| (error|warning) \|", manual)) == SEVERITIES


def test_the_doctor_does_not_bring_all_of_pyroute2_into_the_daemon():
    code = "import sys, etxd.doctor.features; sys.exit('pyroute2.ndb' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
