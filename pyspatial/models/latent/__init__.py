"""What DLM and STAR share: both lower to one latent Gaussian model."""
