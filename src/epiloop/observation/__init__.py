"""The observation model: from what happens to what is reported."""
