"""Gaussian copula marginal regression."""
