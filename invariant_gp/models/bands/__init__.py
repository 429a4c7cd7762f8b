"""Interpolating all the bands of a crystal at once."""
