"""Neighbours: which links exist, what state each is in, and how well it delivers."""
