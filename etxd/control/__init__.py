"""The control socket, its client, and the views of a running daemon."""
