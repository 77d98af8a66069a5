"""What needs Debian's kernel: its own WireGuard, GRE and flowtables."""

import io
import json
from pathlib import Path

import pytest

from etxlab.vm.machine import Machine, run_in_vm


@pytest.mark.kernel
@pytest.mark.timeout(3600)
def test_the_kernels_tunnels_stay_outside_the_mesh_and_an_offloaded_flow_is_in_use():
    """One boot serves both, since a boot is slow."""
    out, errors = io.BytesIO(), io.BytesIO()
    command = ["sh", str(Path(__file__).with_name("in_vm.sh"))]
    status = run_in_vm(command, Machine(steady=True), out, errors)
    assert status == 0, (out.getvalue() + errors.getvalue()).decode()
    seen = dict(line.split(" ", 1) for line in out.getvalue().decode().splitlines())

    assert "table 654" in seen["host_route"]
    heard = {each["interface"] for each in json.loads(seen["neighbours"]) if each["silent_s"] < 5}
    assert heard == {"wg0", "gre1"}
    in_use = {route["destination"] for route in json.loads(seen["routes"]) if route["in_use"]}
    assert in_use >= {"10.0.0.1", "10.0.0.3"}
