"""General utilities with no crystallography in them: arrays, caches, files, threads."""
