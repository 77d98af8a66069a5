from hypothesis import HealthCheck, settings

# Seeded and untimed, so that a busy machine gives the same verdict as an idle one.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, suppress_health_check=[HealthCheck.too_slow]
)
settings.load_profile("seeded")
