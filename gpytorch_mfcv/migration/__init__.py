"""Opens what earlier releases stored. Nothing else in the package depends on it."""
