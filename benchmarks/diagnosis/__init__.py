"""Plants faults in simulated meshes, and scores what `etxd inspect` says of their captures."""
