"""Tunnels between two boxes. Each is called tunnel0, and is left down, with no address."""

import subprocess

from tests.kernel.rig import eventually


def far_end(box):
    return box.address.replace("10.0.0.", "192.0.2.")


def wireguard(one, other, end_of=far_end):
    """As the manual has it. The program stands in for the module, which not every kernel has."""
    secrets = {box: box.run("wg", "genkey") for box in (one, other)}
    for box, peer in ((one, other), (other, one)):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        box.spawn(["wireguard-go", "--foreground", "tunnel0"], **quiet)
        eventually((box.directory / "wireguard/tunnel0.sock").exists, "WireGuard to start")
        box.run(
            *("wg", "set", "tunnel0", "private-key", box.write("secret", secrets[box])),
            *("listen-port", "51820", "peer", box.run("wg", "pubkey", stdin=secrets[peer]).strip()),
            *("endpoint", f"{end_of(peer)}:51820", "allowed-ips", "0.0.0.0/0,::/0"),
        )


def vxlan(one, other, end_of=far_end):
    for box, peer in ((one, other), (other, one)):
        box.ip(f"link add tunnel0 mtu 1450 type vxlan id 7 remote {end_of(peer)} dstport 4789")
