"""The keys of multicast."""

import pytest

from etxd.config.file import parse_config
from etxd.config.textfile import Table
from etxd.errors import UserError


def config(**values):
    return parse_config(Table(values, "etxd.toml"))


def test_groups_and_ranges_are_read_back_as_they_are_spelled():
    first = config(multicast=["239.0.0.0/8", " 224.0.0.251 ", "FF02::FB"], multicast_rate="2 Mbps")
    spelled = {key: first.document()[key] for key in ("multicast", "multicast_rate")}
    assert spelled["multicast"] == ["239.0.0.0/8", "224.0.0.251/32", "ff02::fb/128"]
    assert config(**spelled) == first and first.settings.multicast_rate == 2_000_000


@pytest.mark.parametrize(
    ("value", "complaint"),
    [
        ("10.0.0.0/8", "must be a multicast group"),
        ("224.0.0.0/3", "must be a multicast group"),
        ("239.2.3.1:6969", "must be a multicast group"),
        ("239.2.3.1/8", "did you mean 239.0.0.0/8"),
    ],
)
def test_anything_else_is_refused(value, complaint):
    with pytest.raises(UserError, match=complaint):
        config(multicast=[value])


@pytest.mark.parametrize(
    ("values", "warning"),
    [
        ({"multicast": "224.0.0.1"}, "is never carried"),
        ({"multicast": "ff02::fb"}, "while IPv6 is off"),
        ({"multicast": "239.2.3.1", "metric": "hops"}, "has no effect"),
    ],
)
def test_a_group_that_will_not_be_carried_draws_a_warning(values, warning):
    (text,) = config(**values).warnings()
    assert warning in text
