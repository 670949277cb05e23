"""What a result says about its model."""
