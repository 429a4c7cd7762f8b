"""The minima, transition states and percolation barriers of a fitted model."""
