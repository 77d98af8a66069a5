"""What the default behaviour adds to AODV. Hop count and the paper's behaviour run none of it."""
