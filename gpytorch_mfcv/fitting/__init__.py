"""Each kind of model, with its fit and its refits."""
