"""Structure files and objects, as `ase.Atoms`."""
