"""The recipe that fits and refits follow, the objectives of its stages, and its report."""
