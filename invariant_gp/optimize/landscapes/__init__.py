"""What a fitted model says of its minima, transition states and percolation."""
