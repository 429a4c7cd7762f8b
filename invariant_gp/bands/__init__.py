"""Band structures and phonon dispersions: reading them, and what follows from their model."""
