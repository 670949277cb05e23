"""The checks of a summary. Each has one file, with its thresholds, its test, its words and its record."""
