"""The model of a table of crystals, whatever their elements and space groups."""
