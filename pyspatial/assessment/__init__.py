"""Whether a model suits its data: sensitivity to priors, predictive checks and cross-validation."""
