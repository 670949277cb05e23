"""From held-out predictions to what the user reads: criteria, tests and tables."""
