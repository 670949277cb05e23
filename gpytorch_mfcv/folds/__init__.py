"""Turning what the user writes, or asks to have designed, into a `Folds`."""
