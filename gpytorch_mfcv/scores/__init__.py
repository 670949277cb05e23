"""Criteria, figures, baselines, standard errors and tests of held-out predictions, and how they are written."""
