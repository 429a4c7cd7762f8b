"""The minima and transition states of a learned potential."""
