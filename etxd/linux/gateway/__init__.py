"""Whether the networks that this node offers are within its reach."""
