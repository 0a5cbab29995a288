"""Who is matched with whom: pairs without replacement, and nearest neighbours."""
