"""Packets that have no route yet: catching, holding, and releasing or refusing them."""
