"""Folds: reading and designing them, and sorting them into batches."""
