"""The subcommands of `etxd`."""
