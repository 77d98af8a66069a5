"""Who is in the mesh: names, addresses that nodes choose, and roll calls (docs/fleet.md)."""
