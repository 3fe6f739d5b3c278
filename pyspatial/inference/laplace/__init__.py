"""The nested Laplace engine for latent Gaussian models."""
