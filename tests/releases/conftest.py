import pytest

from tests.kernel.conftest import rig  # noqa: F401 (a fixture)
from tests.releases import versions


def installed(commit, tmp_path_factory):
    if not versions.has_history():
        pytest.skip("releases are installed from the git history, and this copy has none")
    return versions.install(commit, tmp_path_factory.mktemp(commit))


@pytest.fixture(scope="session", params=versions.RELEASES)
def release(request, tmp_path_factory):
    """Each one, whose stored files must open."""
    return installed(request.param, tmp_path_factory)


@pytest.fixture(scope="session")
def last_release(tmp_path_factory):
    """The one that a mesh is upgraded from."""
    return installed(versions.RELEASES[-1], tmp_path_factory)
