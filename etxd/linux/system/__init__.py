"""Thin wrappers of system calls, and the numbers that the other groups share."""
