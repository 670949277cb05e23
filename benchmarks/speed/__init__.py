"""Times and memory, as ratios to a peer."""
