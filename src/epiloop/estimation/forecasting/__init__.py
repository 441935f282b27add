"""Quantile forecasts, their scores, and backtests."""
