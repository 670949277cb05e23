"""One exact solver for each structure of covariance matrix, and the rule that picks among them."""
