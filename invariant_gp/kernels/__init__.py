"""GPyTorch kernels, one a file. Each registers its features for BoTorch's pathwise sampling."""
