"""Who was heard where: whose each capture is, and who has which hardware address."""
