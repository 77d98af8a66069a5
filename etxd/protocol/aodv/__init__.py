"""RFC 3561 §6 and the paper: finding, keeping and repairing routes. `extras` builds on it."""
