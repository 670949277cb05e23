"""Whether the answers and the advice are right, on real and simulated data."""
