"""Model files: plain arrays and a JSON header in one zip. docs/files.md describes the format."""

from invariant_gp.models.saving.files import load, save

__all__ = ["load", "save"]
