import pytest

from tests.kernel.conftest import rig  # noqa: F401 (a fixture)
from tests.releases import versions


@pytest.fixture(scope="session", params=versions.RELEASES)
def release(request, tmp_path_factory):
    if not versions.has_history():
        pytest.skip("releases are installed from the git history, and this copy has none")
    return versions.install(request.param, tmp_path_factory.mktemp(request.param))
