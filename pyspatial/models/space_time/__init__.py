"""Dynamic linear models on a graph of areas."""
