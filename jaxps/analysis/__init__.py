"""The entry points: fit a `Problem`, check the fit, and return a result."""
