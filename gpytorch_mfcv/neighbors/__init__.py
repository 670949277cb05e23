"""Kriging each value from its nearest rows alone: which rows those are, and the algebra on them."""
