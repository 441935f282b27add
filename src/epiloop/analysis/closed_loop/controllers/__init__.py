"""The closed loop of a controller that runs in Python: a planner, or the user's own rule."""
