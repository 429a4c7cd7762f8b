"""BoTorch models: two families under one contract, and how they are trained and saved."""
