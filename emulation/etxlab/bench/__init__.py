"""The benchmark: etxd and its peers on the same veth networks."""
