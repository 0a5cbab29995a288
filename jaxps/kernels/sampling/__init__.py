"""Random bits, and the counts of a draw."""
