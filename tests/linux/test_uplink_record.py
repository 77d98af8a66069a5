"""What an uplink's past adds to its cost."""

from etxd.linux.gateway.record import HELD_DOWN_COST, UplinkRecord


def fail_and_recover(record, now):
    """For how long it is then held down."""
    record.note(now, works=False, looped=False, loss=0)
    record.note(now + 5, works=True, looped=False, loss=0)
    return next(s for s in range(10_000) if record.cost(now + 5 + s) < HELD_DOWN_COST)


def test_each_failure_doubles_the_hold_up_to_an_hour_and_a_long_calm_forgives():
    record = UplinkRecord()
    assert fail_and_recover(record, 0) == 0  # it had never worked
    holds = [fail_and_recover(record, 20 * n) for n in range(1, 10)]
    assert holds == [30, 60, 120, 240, 480, 960, 1920, 3600, 3600]
    assert fail_and_recover(record, 86_400) == 30


def test_the_cost_follows_the_loss_but_not_its_noise():
    record, costs = UplinkRecord(), []
    for loss in (0, 0.02, 0.3, 0.28, 0.33, 0.1, 0):
        record.note(0, works=True, looped=False, loss=loss)
        costs.append(round(record.cost(0), 1))
    assert costs == [0, 0, 8.6, 8.6, 8.6, 2.2, 0]
