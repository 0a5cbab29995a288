"""Programs: how they are named, traced and compiled."""
