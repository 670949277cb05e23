"""Variational models: each fold is predicted from the q that is optimal without it."""
