"""The physical problem and the user's settings."""
