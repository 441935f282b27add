"""Tables, figures and files of forecasts and scores."""
