"""GPyTorch kernels, one per file. Each registers its features for BoTorch's pathwise sampling."""
