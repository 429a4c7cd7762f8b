"""What a search is after: where to calculate next, and when to stop."""
