"""Helpers that know no crystals: arrays, caches, files, threads."""
