"""Graphs, meshes, distances, correlation kernels and time axes."""
