"""What every model and engine shares: a model bound to its data, and its results."""
