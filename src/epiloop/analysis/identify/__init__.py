"""Which states and parameters a set of outputs determines."""
