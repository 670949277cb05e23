"""Reading a GPyTorch or BoTorch model as a mean, a covariance and targets."""
