"""Multicast: each group has one tree, made of its members' routes to its leader."""
