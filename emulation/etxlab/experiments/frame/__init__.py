"""What all experiments share: their description, their execution and their report."""
