"""Whether the host's firewall drops what the mesh needs, found by reading its rules."""
