"""Scenarios: the model, its TOML form, topology readers, generators and the built-in files."""
