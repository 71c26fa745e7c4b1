"""Errors and warnings that are addressed to the user."""


class InputError(ValueError):
    """Bad input or environment. The message names the file, the key and the cure."""


class ConvergenceError(RuntimeError):
    """A solve ended before it converged."""


class PufeWarning(UserWarning):
    """The run goes on, but its result may not be what the user wants."""
