"""The self-consistent field loop and its control of accuracy."""
