"""Each medium runs a scenario and returns the same result type."""
