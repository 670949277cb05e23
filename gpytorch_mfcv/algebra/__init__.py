"""Matrix routines and their hand-written gradients, which know nothing of models or folds."""
