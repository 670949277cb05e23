"""Variational models, under any likelihood."""
