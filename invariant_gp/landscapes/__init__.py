"""What a fitted model says of minima, saddles and travel."""
