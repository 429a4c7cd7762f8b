"""Electronic-structure codes: the inputs that they take, and the outputs that they leave."""
