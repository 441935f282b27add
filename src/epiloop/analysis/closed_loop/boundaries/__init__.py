"""Where a loop loses stability, by a search on its characteristic roots."""
