from tests.kernel.conftest import rig as rig
