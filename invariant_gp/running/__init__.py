"""The one loop, and the places where it keeps results."""
