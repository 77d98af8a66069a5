"""What the routing messages did: discoveries, the routes that won, and breaks."""
