"""The loop that runs every search, and the stores in which it keeps results."""
