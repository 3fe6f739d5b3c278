"""Numerical kernels that know no statistics. numba compiles them when they are first used."""
