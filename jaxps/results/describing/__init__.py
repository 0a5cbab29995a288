"""A record in words and tables for reading: its facts, its story and the papers to cite."""
