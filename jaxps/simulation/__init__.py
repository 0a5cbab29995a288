"""The Monte Carlo runner, its metrics, and the studies that it reproduces."""
