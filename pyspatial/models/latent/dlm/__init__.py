"""Dynamic linear models."""
