import pytest

from tests.kernel.rig import Rig


@pytest.fixture
def rig():
    rig = Rig()
    try:
        yield rig
        logs = {box.name: box.log for box in rig.boxes}
    finally:
        rig.sandbox.close()
    for name, log in logs.items():
        print(f"--- {name}\n{log}")
    assert not any("Traceback" in log for log in logs.values())
