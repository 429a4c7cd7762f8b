"""Groups and their geometry."""
