"""From a micrograph to its cell, its wallpaper group, its average and its strain."""
