"""What any part may need: memory, precision, threads, warnings and storage."""
