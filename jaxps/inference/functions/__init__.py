"""Draws and errors for a user's own function of a `Sample`."""
