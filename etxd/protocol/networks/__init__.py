"""Announced prefixes: who owns each, and which row of the route table its packets follow."""
