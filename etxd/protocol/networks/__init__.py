"""Announced prefixes: who owns each, and how it is reached."""
