"""The package's life on Debian, under the real systemd, with no network and no pip."""

import gzip
import json
import re
import shutil
import subprocess
from contextlib import contextmanager

import pytest

from etxd import __version__
from etxd.cli import build_parser
from tests.helpers import REPOSITORY, wait_for
from tests.kernel.test_community import blocks
from tests.packaging.debian import build_package, unpack_system
from tests.systemd.container import booted
from tests.systemd.test_systemd import KERNEL_STATE, NETWORK, PEER, answers, start_by_hand

pytestmark = [pytest.mark.kernel, pytest.mark.timeout(900)]

NEXT = f"{__version__}+next"
CAPTURES = REPOSITORY / "tests/capture/data"
APT = "DEBIAN_FRONTEND=noninteractive apt-get -y"
KEPT = "sha256sum /etc/etxd/etxd.toml /etc/etxd/keys; stat -c '%a %G' /etc/etxd/keys"
#: The licence and the maintainer's address are the owner's to give.
OWNERS_TO_GIVE = {"malformed-contact", "bogus-mail-host-in-debian-changelog"}


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    return build_package(tmp_path_factory.mktemp("dist"))


@contextmanager
def debian(number, folder, package, network=NETWORK):
    system = unpack_system(number, folder / "debian")
    (folder / "root").mkdir()
    with booted(folder / "root", system, [package.parent, CAPTURES]) as box:
        assert box.run(". /etc/os-release; echo $VERSION_ID") == str(number)
        box.run("PATH=/usr/bin; ! command -v pip && ! command -v etxd")
        box.run(network)
        yield box
    shutil.rmtree(system)


def next_version(box, package):
    """The same files, but for the version that the package and the program give."""
    box.run(f"""
        dpkg-deb -R {package} /tmp/next; cd /tmp/next
        sed -i 's/^Version: .*/Version: {NEXT}/' DEBIAN/control
        echo '__version__ = "{NEXT}"' >>usr/lib/python3/dist-packages/etxd/__init__.py
        dpkg-deb -Znone -b . /tmp/next.deb""")
    return "/tmp/next.deb"


def status(box):
    return json.loads(box.run("etxd status --json"))


@pytest.mark.parametrize("number", [12, 13])
def test_install_route_upgrade_and_purge(number, package, tmp_path):
    with debian(number, tmp_path, package) as box:
        box.run(f"{APT} install {package}")
        assert (box.show("UnitFileState"), box.show("ActiveState")) == ("disabled", "inactive")
        assert json.loads(box.run("etxd check --json"))["interfaces"] == []
        assert "RREQ" in box.run(f"etxd inspect {CAPTURES}/paper-live-ethernet.pcap")
        before = box.run(KERNEL_STATE)
        assert "etxd" not in before

        box.run("etxd install-service radio0; etxd keygen /etc/etxd/keys")
        box.run("sed -i 's/^#key_file/key_file/' /etc/etxd/etxd.toml")
        assert not box.show("FragmentPath").startswith("/etc")
        box.run("chmod 600 /etc/etxd/keys")
        (finding,) = json.loads(box.attempt("etxd doctor --json").stdout)["findings"]
        assert finding["problem"] == "the service's user cannot read /etc/etxd/keys"
        box.run(finding["command"])
        start_by_hand(box, "relay", "left right")
        start_by_hand(box, "peer", "radio0")
        box.run("systemctl enable --now etxd")
        wait_for(lambda: answers(box))
        assert box.run("etxd doctor").startswith("No findings")
        assert "via 10.77.0.2" in box.run(f"ip route get {PEER}")

        old, kept = status(box), box.run(KEPT)
        box.run("echo mark >/var/lib/etxd/mark")
        box.run(f"{APT} install {next_version(box, package)}")
        new = status(box)
        assert (new["version"], new["keys"], box.run(KEPT)) == (NEXT, 1, kept)
        assert box.show("UnitFileState") == "enabled"
        assert box.run("cat /var/lib/etxd/mark") == "mark"
        wait_for(lambda: answers(box))
        assert status(box)["sequence"] >= old["sequence"] > 0
        assert box.journal("-u etxd -p warning") == ""

        # The sandboxed daemon reads the firewall in a process of its own.
        box.run("nft 'table inet fw { chain c { type filter hook forward priority 0; drop; }; }'")
        wait_for(lambda: "the firewall drops what is relayed" in box.journal("-u etxd -p err"))
        box.run("nft delete table inet fw")

        box.run("kill $(ip netns pids relay) $(ip netns pids peer)")
        box.run(f"{APT} remove etxd")
        assert (box.show("ActiveState"), box.run(KEPT)) == ("inactive", kept)
        assert box.run(KERNEL_STATE) == before
        box.run(f"{APT} purge etxd")
        assert box.run("find /etc /usr /var -name '*etxd*'") == ""


def test_from_pip_to_the_package_as_the_guide_says(package, tmp_path):
    guide = (REPOSITORY / "docs/getting-started.md").read_text()
    steps = re.search(r"### From pip to the package.*?```sh\n(.*?)```", guide, re.S)[1]
    with debian(12, tmp_path, package) as box:
        # What `etxd install-service` leaves, around a copy of etxd in /opt.
        box.run(f"""
            {APT} install nftables python3-pyroute2; dpkg-deb -x {package} /opt/etxd; cd /opt/etxd
            mv usr/lib/python3/dist-packages/etxd usr/share/etxd/vendor/* usr/share/etxd/systemd .
            mkdir -p /usr/local/bin; cp usr/bin/etxd /usr/local/bin/
            sed -i s,/usr/share/etxd/vendor,/opt/etxd, /usr/local/bin/etxd
            etxd=/usr/local/bin/etxd; $etxd install-service radio0; $etxd keygen /etc/etxd/keys
            sed -i 's/^#key_file/key_file/' /etc/etxd/etxd.toml; systemctl enable --now etxd""")
        kept, pid = box.run(KEPT), box.show("MainPID")
        done = box.attempt(f"cd {package.parent}; echo y | {{ {steps} }}")
        assert done.returncode == 0, done.stderr
        assert "From pip to the package" in done.stdout + done.stderr
        assert (box.run(KEPT), box.show("UnitFileState")) == (kept, "enabled")
        assert status(box)["pid"] != int(pid)
        assert "/usr/bin/etxd" in box.run(f"cat /proc/{status(box)['pid']}/cmdline")


def test_lintian_finds_only_what_the_owner_must_give(package):
    assert package.name == f"etxd_{__version__}_all.deb"
    done = subprocess.run(["lintian", package], capture_output=True, text=True)
    assert {line.split()[2] for line in done.stdout.splitlines()} == OWNERS_TO_GIVE, done.stdout


def test_the_manual_pages_and_the_completion_know_every_command(package, tmp_path):
    subprocess.run(["dpkg-deb", "-x", package, tmp_path], check=True)
    share = tmp_path / "usr/share"
    parsers = build_parser()._subparsers._group_actions[0].choices.values()
    commands = {parser.prog.removeprefix("etxd ") for parser in parsers}

    def page(name):
        return gzip.decompress((share / f"man/{name}.gz").read_bytes()).decode().replace("\\-", "-")

    def completed(*words):
        script = f"""source {share}/bash-completion/completions/etxd
            COMP_WORDS=(etxd {" ".join(map(repr, words))}); COMP_CWORD={len(words)}
            _shtab_etxd; echo "${{COMPREPLY[@]}}" """
        return set(subprocess.check_output(["bash", "-c", script], text=True).split())

    assert completed("") >= commands
    assert completed("run", "--key") == {"--key-file"}
    assert [name for name in commands if f"etxd {name}" not in page("man8/etxd.8")] == []
    assert "probe_interval" in page("man5/etxd.toml.5")
    assert "mesh_fwding" in page("man8/etxd-doctor.8")
    for name in ("getting-started", "configuration", "commands", "gateways"):
        linked = re.findall(r"\]\(([\w-]+\.md)", (share / f"doc/etxd/{name}.md").read_text())
        assert linked and all((share / "doc/etxd" / each).exists() for each in linked), name


COMMUNITY = """
for name in school farm client outside; do ip netns add $name; ip -n $name link set lo up; done
ip link add mesh0 type veth peer name left netns school
ip -n farm link add mesh0 type veth peer name right netns school
ip -n farm link add lan0 type veth peer name eth0 netns client
ip link add lan0 type veth peer name lan1; ip link set lan1 up
ip link add wan0 type veth peer name eth0 netns outside
ip link add tunnel0 type vxlan id 7 remote 100.64.0.9 dstport 4789
ip address add 10.77.0.1/24 dev tunnel0
for link in mesh0 wan0 tunnel0; do ip link set $link up; done
ip -n farm link set mesh0 up
for side in left right; do
    ip -n school address add 10.77.0.2/24 dev $side; ip -n school link set $side up
done
for name in client outside; do ip -n $name link set eth0 up; done
for each in 10.78.3.2/24 fd77:0:0:3::2/64; do ip -n client address add $each dev eth0; done
for each in 10.78.3.1 fd77:0:0:3::1; do ip -n client route add default via $each; done
for each in 100.64.0.1/24 2001:db8::1/64; do ip -n outside address add $each dev eth0; done
for each in 198.18.0.1 2001:db8:ffff::1; do ip -n outside address add $each dev lo; done
for each in 100.64.0.2/24 2001:db8::2/64; do ip address add $each dev wan0; done
for each in 100.64.0.1 2001:db8::1; do ip route add default via $each; done
echo 1 >/proc/sys/net/ipv4/conf/all/proxy_arp
"""
EVERY_OTHER_FEATURE = """
metric = "ett"
capacity = "50mbit"
accept_unsigned = true
prometheus = true
uplink_probes = ["198.18.0.1", "2001:db8:ffff::1"]
"""


@pytest.mark.parametrize("number", [12, 13])
def test_the_community_example_with_every_feature_on(number, package, tmp_path):
    """On the system's own Python, nft and pyroute2. The library's daemon is the service."""
    (addresses,), (common, gateway), (firewall,) = map(blocks, ("sh", "toml", "nft"))
    common += EVERY_OTHER_FEATURE
    with debian(number, tmp_path, package, COMMUNITY) as box:
        box.run(f"{APT} install {package}; etxd keygen /etc/etxd/keys")
        box.write("/etc/etxd/others.toml", common)
        box.write("/etc/etxd/etxd.toml", common.replace('"mesh0"', '"mesh0", "tun*"') + gateway)
        box.write("/etc/nftables.conf", firewall)
        box.write("/root/addresses", addresses)
        box.run("N=1 sh -e /root/addresses; N=3 ip netns exec farm sh -e /root/addresses")
        box.run("nft -f /etc/nftables.conf; systemctl enable --now etxd")
        for name, interfaces in (("school", "left right"), ("farm", "mesh0")):
            run = f"ip netns exec {name} etxd run {interfaces} --config /etc/etxd/others.toml"
            box.run(f"{run} >/var/log/{name} 2>&1 &")

        def pings(name, address):
            return box.attempt(f"ip netns exec {name} ping -c1 -W1 {address}").returncode == 0

        for address in ("10.78.1.1", "fd77:0:0:1::1", "198.18.0.1", "2001:db8:ffff::1"):
            wait_for(lambda a=address: pings("client", a))
        box.run("ip -n outside route add 10.78.0.0/16 via 100.64.0.2")
        assert not pings("client", "100.64.0.1") and not pings("outside", "10.78.3.2")
        assert "to 100.64.0.9 iif lo goto" in box.run("ip rule")
        for inside in ("", "ip netns exec school", "ip netns exec farm"):
            assert box.run(f"{inside} etxd doctor").startswith("No findings")
        assert box.journal("-u etxd -p err") == ""
        assert "Traceback" not in box.run("cat /var/log/school /var/log/farm")
