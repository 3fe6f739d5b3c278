"""Whether a model suits its data: sensitivity to priors, predictive checks and cross-validation."""

from pyspatial.assessment.cross_validation import CrossValidation, cross_validate
from pyspatial.assessment.sensitivity import Sensitivity
from pyspatial.plots.prior_predictive import plot_prior_predictive

__all__ = ["CrossValidation", "Sensitivity", "cross_validate", "plot_prior_predictive"]
