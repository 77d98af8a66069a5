import pytest

from tests.capture.line import Line, datagram

OFFSETS_S = {1: 0, 2: 86_400.25, 3: -3.5, 4: 0.03}


def offsets(result):
    return [file["clock_offset"] for file in result["files"]]


def test_offsets_of_any_size_are_found(tmp_path):
    line = Line(tmp_path)
    result = line.summary(clock=lambda node, time_s: time_s + OFFSETS_S[node])
    assert offsets(result) == pytest.approx(list(OFFSETS_S.values()), abs=0.002)
    assert result["messages"] == line.summary()["messages"]


def test_clocks_that_agree_are_left_alone(tmp_path):
    assert offsets(Line(tmp_path).summary()) == [0, 0, 0, 0]


def test_distant_nodes_are_aligned_by_their_data(tmp_path):
    line = Line(tmp_path, nodes=6)
    for time_s in range(5, 25):
        line.send(time_s, line.nodes, datagram())
    result = line.summary([1, 6], clock=lambda node, time_s: time_s + 100 * (node == 6))
    assert offsets(result) == pytest.approx([0, 100], abs=0.01)
    assert (result["traffic"][0]["packets"], result["traffic"][0]["delivered"]) == (20, 20)


@pytest.mark.parametrize("late", [1, 2])
def test_a_file_may_start_long_after_another(tmp_path, late):
    result = Line(tmp_path, nodes=2, seconds=600).summary(
        clock=lambda node, time_s: time_s + 50 * (node == 2),
        keep=lambda node, time_s, _: node != late or time_s > 550,
    )
    assert offsets(result) == pytest.approx([0, 50], abs=0.002)


def test_a_drifting_clock_is_followed(tmp_path):
    line = Line(tmp_path, nodes=2, seconds=600)
    result = line.summary(clock=lambda node, time_s: time_s * (1.002 if node == 2 else 1))
    assert offsets(result) == pytest.approx([0, 1.2], abs=0.06)
    assert result["messages"] == 600 * 4


def test_one_shared_frame_places_a_very_short_file(tmp_path):
    result = Line(tmp_path, nodes=2).summary(
        clock=lambda node, time_s: time_s + 900 * (node == 2),
        keep=lambda node, time_s, _: node == 1 or 9.01 < time_s < 9.03,
    )
    assert offsets(result) == pytest.approx([0, 900], abs=0.002)
