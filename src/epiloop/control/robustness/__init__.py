"""Monte Carlo evaluation of policies: stress tests, margins and tuning."""
