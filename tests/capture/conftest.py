import pytest

from tests.capture.story import Story


@pytest.fixture
def story(tmp_path):
    return Story(tmp_path / "story.pcap")
