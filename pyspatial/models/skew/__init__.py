"""The spatial generalised linear mixed model with a closed-skew-normal field."""
