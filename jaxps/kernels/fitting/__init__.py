"""Links, likelihoods, their solvers, and least squares."""
