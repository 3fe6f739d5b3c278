"""The Stan program library and the two back ends that run it."""
