"""From a GPyTorch or BoTorch model to a mean, a covariance and targets."""
