"""The route table, the feasibility rule, and sequence numbers."""
