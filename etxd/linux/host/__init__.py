"""What the host is like, and the settings and addresses that etxd gives it."""
