"""Held-out predictions where the closed form is too dear, or does not hold."""
