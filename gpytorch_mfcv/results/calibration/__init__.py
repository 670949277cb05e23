"""Learning from held-out errors how to correct intervals and probabilities."""
