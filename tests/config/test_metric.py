"""A link metric from a Python file."""

import pytest

from etxd.config.file import load_config, parse_config
from etxd.config.metric import load_metric
from etxd.config.textfile import Table
from etxd.errors import UserError
from etxd.protocol.metric.custom import LinkQuality
from tests.control.mesh import etxd

SQUARE = "def link_cost(link):\n    return link.etx**2  # größer\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_file_is_loaded_as_people_save_it(tmp_path, encoding):
    (tmp_path / "mine.py").write_text(SQUARE, encoding, newline="\r\n")
    link = LinkQuality(forward=0.5, reverse=1, etx=2, wired=False)
    assert load_metric(tmp_path / "mine.py")(link) == 4


@pytest.mark.parametrize(
    ("source", "complaint"),
    [
        ("\ndef link_cost(link)\n", "line 2, is not valid Python"),
        ("\nimport no_such_module", "line 2, raised ModuleNotFoundError"),
        ("raise SystemExit", "raised SystemExit"),
        ("link_cost = 1", "has no function link_cost"),
        ("def link_cost(link): return link.etx - 1", "routes could loop"),
        ("def link_cost(link): return link.rssi", "raised AttributeError"),
    ],
)
def test_check_names_what_is_wrong_in_it(tmp_path, source, complaint):
    (tmp_path / "mine.py").write_text(source)
    (tmp_path / "etxd.toml").write_text('metric = "mine.py"')
    status, _, err = etxd("check", tmp_path / "etxd.toml")
    assert (status, len(err.splitlines())) == (1, 1)
    assert complaint in err


def test_reading_settings_runs_no_code_and_a_scenarios_may_name_none(tmp_path):
    (tmp_path / "mine.py").write_text("raise RuntimeError")
    (tmp_path / "etxd.toml").write_text('metric = "mine.py"')
    config = load_config(tmp_path / "etxd.toml")
    assert config.document()["metric"] == str(tmp_path / "mine.py")
    assert load_config(tmp_path / "etxd.toml", {"metric": "hops"}).metric_file is None
    with pytest.raises(UserError, match="cannot name a file here"):
        parse_config(Table({"metric": "mine.py"}, "a scenario"))
