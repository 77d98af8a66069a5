"""RFC 3561 §6: finding, keeping and repairing routes to nodes."""
