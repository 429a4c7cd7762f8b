"""The one loop, and the stores in which it keeps results."""
