"""Search spaces and the ask/tell loop."""
