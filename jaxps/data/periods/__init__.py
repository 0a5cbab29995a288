"""From a row for each person and period to a `Problem`, whose rows are persons."""
