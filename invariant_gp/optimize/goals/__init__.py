"""The goals of a search. Each decides where to calculate next, and when to stop."""
