"""The route for many rows: each value is predicted from a few rows near it."""
