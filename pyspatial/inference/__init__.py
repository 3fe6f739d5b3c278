"""One search, integration and audit over the parameters of any model."""
