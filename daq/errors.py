"""Errors whose message is written for the user. The command line prints it without a traceback."""


class InputError(ValueError):
    """Bad usage, configuration, file or request. Exit status 2."""


class OperationError(Exception):
    """The input was sound, but the work could not be done. Exit status 1."""
