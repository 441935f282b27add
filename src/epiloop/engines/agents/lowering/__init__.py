"""From a model to the rates of individuals."""
