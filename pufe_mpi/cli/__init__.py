"""The pufe command."""
