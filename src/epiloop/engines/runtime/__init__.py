"""The state, memory and random numbers that all engines share."""
