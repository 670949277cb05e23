"""The checks of a summary, and the advice that they give."""
