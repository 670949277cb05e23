"""The paper's closed form. Start at ``formula.py``; the other files are its solvers."""
