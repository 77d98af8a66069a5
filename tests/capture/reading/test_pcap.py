import io
import subprocess

import pytest

from etxd.capture.reading.pcap import read_frames
from tests.capture import frames


class Trickle(io.BytesIO):
    """As a pipe may: a few bytes at a time."""

    def __init__(self, data, most):
        super().__init__(data)
        self._most = most

    def read1(self, size):
        return super().read1(min(size, self._most))


@pytest.mark.parametrize("form", ["pcap", "pcapng"])
@pytest.mark.parametrize("most", [1, 7, 1 << 20])
def test_frames_are_whole_however_their_bytes_arrive(form, most):
    sent = [(float(n), bytes([n]) * size) for n, size in enumerate([60, 1, 65_500, 61, 1500, 0])]
    command = ["editcap", "-F", form, "-", "-"]
    data = subprocess.run(command, input=frames.pcap(sent), capture_output=True, check=True).stdout
    read = [frame[4] for frame in read_frames(Trickle(data, most))]
    assert read == [content for _, content in sent]
