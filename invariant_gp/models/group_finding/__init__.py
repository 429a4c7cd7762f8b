"""What the data say of their own group."""
