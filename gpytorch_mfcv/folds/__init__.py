"""From what the user writes, or asks to have designed, to a `Folds`."""
