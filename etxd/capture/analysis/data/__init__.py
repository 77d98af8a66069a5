"""Where each data packet went, and what came back."""
