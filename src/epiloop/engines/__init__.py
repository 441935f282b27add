"""Simulation engines: ODE, discrete-time, stochastic and agent-based."""
