"""The ways from a model and folds to held-out predictions."""
