"""One file for each command and its options."""
