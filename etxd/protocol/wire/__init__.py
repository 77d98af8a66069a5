"""Messages, extensions and their bytes. docs/wire.md specifies them."""
