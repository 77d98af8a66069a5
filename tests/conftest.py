import gc
import signal

from hypothesis import HealthCheck, settings

# Seeded and untimed, so that a busy machine gives the same verdict as an idle one.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")

# A shell's background job ignores SIGINT, and so would every program that a test interrupts.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    """By default, the collector's walks through all the imports take a seventh of the time."""
    gc.freeze()
    gc.set_threshold(20_000)
