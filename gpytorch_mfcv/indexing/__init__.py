"""The rows and cells that each fold scores and trains on, as index arrays. No Gaussian algebra happens here."""
