"""GPyTorch's kernels and linear operators, taken apart into tensors without approximation."""
