"""Files to tidy series, matrices and edge lists. Nothing here knows of models."""
