"""Latent terms: as users state them, and bound to data."""
