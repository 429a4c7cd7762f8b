"""Spaces in which every free atom moves."""
