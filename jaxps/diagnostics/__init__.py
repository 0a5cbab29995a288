"""What may be wrong with an analysis: findings with stable codes, and the causes of failures."""
