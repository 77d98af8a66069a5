"""Real daemons in real time: what the veth, ns3 and wifi media have in common."""
