"""One module for each `etxlab` command, found by its `register(subparsers)`."""
