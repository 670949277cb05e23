"""From what the user gives to index arrays. No Gaussian process algebra happens here."""
