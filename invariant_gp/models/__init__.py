"""BoTorch models: training, sampling and saving."""
