from tests.kernel.conftest import rig  # noqa: F401
