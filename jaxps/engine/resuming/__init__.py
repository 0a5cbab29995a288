"""What lets a checkpoint tell its own run from any other."""
