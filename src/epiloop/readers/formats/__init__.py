"""Sources of any format, as tables of cells."""
