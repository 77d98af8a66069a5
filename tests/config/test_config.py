"""Settings: from the file, the flags and the defaults, and what a mistake is told."""

import json
import re
import stat
import subprocess
from ipaddress import IPv4Network

import pytest

from etxd.commands import install, run
from etxd.config import paths
from etxd.config.file import Config, load_config
from etxd.config.keyfile import read_keys
from etxd.config.settings import KEYS, PROTOCOL_KEYS, Endpoint
from etxd.daemon import service
from etxd.errors import UserError
from tests.control.mesh import etxd
from tests.helpers import ETXD, REPOSITORY


@pytest.fixture
def file(tmp_path, monkeypatch):
    """The default configuration file, which does not exist yet."""
    monkeypatch.setattr(paths, "CONFIG_FILE", tmp_path / "etxd.toml")
    return paths.CONFIG_FILE


@pytest.fixture
def start(file, monkeypatch):
    """Run `etxd run` as far as the daemon, and return what that is given."""
    given = []
    monkeypatch.setattr(run, "set_up_logging", lambda level: None)
    monkeypatch.setattr(service, "run", lambda *arguments: given.append(arguments))

    def start(*words):
        assert etxd("run", *words) == (0, "", "")
        return given.pop()

    return start


def test_an_interface_is_all_that_run_needs(start):
    assert start("mesh0")[0] == Config(interfaces=("mesh0",))


def test_flags_take_precedence_over_the_file(start, file):
    file.write_text('interfaces = "a"\nmetric = "hops"\nannounce = "10.1.0.0/16"\ntable = 7')
    config, _ = start("b", "--metric", "ETX", "--announce", "0.0.0.0/0", "--prefix", "10.0.0.0/8")
    assert (config.interfaces, config.settings.metric, config.table) == (("b",), "etx", 7)
    assert list(map(str, config.settings.announce)) == ["0.0.0.0/0"]
    assert config.prefix == IPv4Network("10.0.0.0/8")


def test_a_reload_reads_the_file_again_under_the_same_flags(start, file):
    file.write_text("probe_interval = 2")
    _, reload = start("mesh0", "--capacity", "5 Mbit")
    file.write_text('probe_interval = "500ms"\ncapacity = "1mbit"')
    assert (reload().settings.probe_interval, reload().capacity) == (0.5, 5_000_000)
    file.write_text('metric = "hops"')
    with pytest.raises(UserError, match="metric cannot change while etxd runs"):
        reload()
    file.unlink()  # falling back to the defaults would switch authentication off
    with pytest.raises(UserError, match="No such file"):
        reload()


def test_keys_may_be_spelled_as_their_flags_and_paths_start_at_the_file(file):
    file.write_text('key-file = "keys"\nstate_dir = "/state"')
    file.with_name("keys").write_text("sesame")
    config = load_config(file)
    assert (config.keys, str(config.state_dir)) == ((b"sesame",), "/state")
    assert "sesame" not in repr(config) + etxd("check", file).out


def test_an_interface_has_settings_of_its_own(file):
    file.write_text(
        'capacity = "5mbit"\n[interface."eth0.7"]\ncapacity = "1gbit"\nprobe_size = 900'
    )
    own, other = (load_config(file).interface(name, 1) for name in ("eth0.7", "mesh0"))
    assert (own.capacity_bps, own.probe_size) == (10**9, 900)
    assert (other.capacity_bps, other.probe_size) == (5 * 10**6, None)


@pytest.mark.parametrize(
    ("value", "endpoint"),
    [
        ("false", None),
        ("true", Endpoint("127.0.0.1", 9654)),
        ("9100", Endpoint("127.0.0.1", 9100)),
        ('":9100"', Endpoint("127.0.0.1", 9100)),
        ('"0.0.0.0:9100"', Endpoint("0.0.0.0", 9100)),
        ('"[::1]:9100"', Endpoint("::1", 9100)),
    ],
)
def test_metrics_stay_on_loopback_unless_told(file, value, endpoint):
    file.write_text(f"prometheus = {value}")
    assert load_config(file).prometheus == endpoint


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('metrik = "etx"', "metrik is not a known key; did you mean 'metric'?"),
        ("zzz = 1", "zzz is not a known key; the nearest is"),
        ('interface = "mesh0"', "did you mean 'interfaces'?"),
        ('metric = "fast"', 'metric must be one of etx, hops, ett, not "fast"'),
        ('max_routes = "many"', "max_routes must be a whole number from 16 to 1000000"),
        ("probe_size = true", "probe_size must be a whole number"),
        ("probe_interval = 0", "probe_interval must be a time from 0.1 to 60 seconds, not 0"),
        ("probe_interval = nan", "probe_interval must be a time"),
        ("capacity = 5", 'such as "5mbit"'),
        ('prefix = "10.0.0.1/24"', "did you mean 10.0.0.0/24?"),
        ('prefix = "0.0.0.0/0"', "from a /8 to a /31"),
        ('announce = ["10.1.0.0/16", "224.0.0.0/4"]', "announce[1] must be a network of ordinary"),
        ('announce = "192.168.1.0"', "needs a length"),
        ('interfaces = ["mesh0, mesh1"]', "one interface's name"),
        (f"interfaces = {[f'e{n}' for n in range(33)]}", "has 33 items; the limit is 32"),
        ("table = 254", "the kernel keeps"),
        ('state_dir = "/a"\nstate-dir = "/b"', "given twice"),
        ('[etxd]\nmetric = "etx"', "the only sections are [interface.NAME]"),
        ('[interface.a]\nmetric = "etx"', "interface.a.metric is for the whole node"),
        ("[interface.a]\nprobesize = 1", "did you mean 'probe_size'?"),
        ("[interface.eth0.7]\nprobe_size = 1", "with a dot in quotes"),
        ('interfaces = ["mesh0"]\n[interface.mehs0]', "did you mean 'mesh0'?"),
        ('key_file = "gone"', "gone: No such file"),
    ],
)
def test_a_mistake_is_named_in_one_line(file, text, words):
    file.write_text(text)
    status, out, err = etxd("check", file)
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert words in err


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("run", "no interface to route on"),
        ("run mesh0 --capacity 5", "has no unit"),
        ("run mesh0 --config /no/such", "cannot read /no/such"),
        ("discover example.org", "must be a host's IPv4 address"),
        ("status --control /no/such", "no daemon is running at /no/such"),
    ],
)
def test_a_mistake_on_the_command_line_is_named(start, words, complaint):
    status, out, err = etxd(*words.split())
    assert (bool(status), out) == (True, "")
    assert complaint in err


def test_check_prints_a_file_with_every_default_resolved(file):
    file.write_text('metric = "hops"\nprometheus = true\n[interface."a.1"]\ncapacity = "1.5mbit"')
    settings = json.loads(etxd("check", file, "--json").out)
    assert (settings["route_timeout"], settings["expanding_ring"]) == (3, True)
    assert [key for key in PROTOCOL_KEYS if settings[key] is None] == []
    file.write_text(etxd("check", file).out)
    assert json.loads(etxd("check", file, "--json").out) == settings


def test_the_example_is_valid_with_every_line_switched_on(file):
    example = (REPOSITORY / "systemd/etxd.toml").read_text()
    file.write_text(re.sub(r"(?m)^#(?=[a-z\[])", "", example).replace("/etc/etxd/", ""))
    etxd("keygen", file.with_name("keys"))
    status, out, err = etxd("check", file)
    assert (status, err) == (0, "")
    assert "probe_size = 1400" in out


def test_the_manual_gives_every_key_and_its_default():
    manual = (REPOSITORY / "docs/configuration.md").read_text()
    documented = dict(re.findall(r"(?m)^\| `(\w+)` \| ([^|]+) \|", manual))
    assert documented.keys() == KEYS.keys()
    for key, default in Config().document().items():
        if isinstance(default, int | float):
            assert json.loads(documented[key]) == default, key


def test_keygen_makes_a_private_file_and_never_replaces_one(tmp_path):
    path = tmp_path / "keys"
    assert etxd("keygen", path).status == 0
    (key,) = read_keys(path)
    assert len(bytes.fromhex(key.decode())) == 32
    assert not path.stat().st_mode & stat.S_IRWXO
    assert "left alone" in etxd("keygen", path).err
    assert read_keys(path) == (key,) != (etxd("keygen").out.strip().encode(),)


def test_check_warns_of_a_weak_or_exposed_key(file):
    file.write_text('interfaces = "a"\nkey_file = "keys"')
    file.with_name("keys").write_text("1234")
    file.with_name("keys").chmod(0o644)
    status, _, err = etxd("check", file)
    assert (status, "every user" in err, "short enough to guess" in err) == (0, True, True)


def test_installing_again_keeps_what_the_operator_wrote(tmp_path):
    assert etxd("install-service", "wlan1", "--root", tmp_path).status == 0
    config, unit = tmp_path / "etc/etxd/etxd.toml", tmp_path / "etc/systemd/system/etxd.service"
    unit.write_text("edited")
    assert etxd("install-service", "wlan2", "--root", tmp_path).status == 0
    assert load_config(config).interfaces == ("wlan1",)
    assert unit.with_name("etxd.service.old").read_text() == "edited"
    assert "Type=notify" in unit.read_text()


def test_a_path_in_the_unit_stays_one_word():
    assert 'ExecReload="/opt/my 100%%/etxd" reload' in install.unit_text(["/opt/my 100%/etxd"], [])


def test_output_that_cannot_be_written_is_one_line():
    done = subprocess.run(["sh", "-c", '"$@" keygen >/dev/full', "sh", *ETXD], capture_output=True)
    assert (done.returncode, done.stderr) == (1, b"etxd: No space left on device\n")


def test_a_closed_pipe_is_no_error_to_report():
    with subprocess.Popen(
        [*ETXD, "keygen"], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as child:
        child.stdout.close()
        assert child.stderr.read() == b""
