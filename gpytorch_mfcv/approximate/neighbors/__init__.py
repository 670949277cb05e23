"""Predicting each value from its neighbours, in time that is linear in the rows."""
