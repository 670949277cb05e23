"""What users get back: results, summaries, comparisons, rankings and predictions at new inputs."""
