"""Finding the lattice and the symmetry group of data from the data themselves."""
