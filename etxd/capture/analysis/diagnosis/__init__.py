"""Turns what happened into findings."""
