"""Search spaces that build atoms, and the calculations on them."""
