"""The people of day 0, and where they meet."""
