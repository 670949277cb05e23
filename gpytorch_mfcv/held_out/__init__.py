"""The record between routes and results: predicted distributions, their joint errors, and where they came from."""
