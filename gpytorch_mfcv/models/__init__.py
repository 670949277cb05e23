"""Reading the mean, the covariance and the targets of a GPyTorch or BoTorch model."""
