"""The Monte Carlo studies of the source papers: for each, a design and its tables."""
