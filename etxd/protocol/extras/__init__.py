"""What etxd's own behaviour adds to AODV. Hop count and the paper's behaviour run none of it."""
