"""The spatial copula by nearest neighbours, scored against its dense form."""
