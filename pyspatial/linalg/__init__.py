"""Numerical kernels that know no statistics."""
