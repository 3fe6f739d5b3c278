"""The Gaussian-log-Gaussian model: kriging that finds and discounts outliers."""
