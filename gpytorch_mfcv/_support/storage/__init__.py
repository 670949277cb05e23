"""Format numbers, and the migrations that open what earlier releases stored."""
