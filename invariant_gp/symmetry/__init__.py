"""Groups and their geometry."""

import warnings

with warnings.catch_warnings():  # importing spglib would add a process-wide filter
    import spglib  # noqa: F401
