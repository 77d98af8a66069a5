"""Speaking to neighbours, and what the radio's driver knows of them."""
