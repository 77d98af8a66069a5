"""What a link and a path cost: hop count, ETX or ETT."""
