"""From a covariance and folds to held-out distributions, with one solver for each matrix structure."""
