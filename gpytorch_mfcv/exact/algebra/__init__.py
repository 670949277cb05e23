"""Dense linear algebra with hand-written gradients: the ways to factorise a covariance."""
