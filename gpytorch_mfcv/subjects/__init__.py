"""The kinds of model that can be fitted, assessed and asked for predictions, and the choice among them."""
