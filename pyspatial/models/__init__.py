"""The model classes. Each validates its input, then hands a problem to an engine."""
