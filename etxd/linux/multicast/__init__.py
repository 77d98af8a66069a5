"""Multicast in the kernel: an nftables table that copies packets, and who has joined what."""
