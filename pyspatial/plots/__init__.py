"""Figures of a model and its result."""
