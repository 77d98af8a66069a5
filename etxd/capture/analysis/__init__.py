"""From packets and messages to what happened, and why. It prints nothing."""
