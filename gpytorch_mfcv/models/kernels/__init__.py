"""Reading kernels, and evaluating those that we know without GPyTorch."""
