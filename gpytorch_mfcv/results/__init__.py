"""What users get back: results, summaries, rankings and predictions."""
