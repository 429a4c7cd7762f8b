"""The goals of flexible spaces, and what they find."""
