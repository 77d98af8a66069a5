"""etxd's nftables tables: their text, their loading, and what they have recorded."""
