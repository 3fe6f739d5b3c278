"""The parts that models are made of: families, priors, formulas and latent terms."""
