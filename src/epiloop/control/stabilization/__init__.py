"""Controls that stabilise the disease-free equilibrium."""
