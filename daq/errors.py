"""Errors whose message is written for the user. The command line prints it without a traceback."""


class InputError(ValueError):
    """Bad usage, configuration, file or request."""

    exit_status = 2


class OperationError(Exception):
    """The input was sound, but the work could not be done."""

    exit_status = 1
