"""Reading the columns of a table as users have it, for estimators, targets and folds alike."""
