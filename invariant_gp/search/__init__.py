"""Ask and tell: where to look next, when to stop, and what was found."""
