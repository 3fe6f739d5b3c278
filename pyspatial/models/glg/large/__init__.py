"""A Gaussian field at many sites, by nearest neighbours, with normal or heavy-tailed noise."""
