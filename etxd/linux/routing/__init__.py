"""Kernel routes and policy rules: those that are wanted, and how they are written."""
