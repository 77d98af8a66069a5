"""Each link's state over time, as its ends' probes report it."""
