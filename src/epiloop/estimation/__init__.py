"""From reports to estimates: fits, filters, reproduction numbers, forecasts and scores."""
