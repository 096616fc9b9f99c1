"""Failures that are reported to the user as a message, never as a traceback."""


class TfprError(Exception):
    """A run that could not be completed."""

    exit_status = 1


class InputError(TfprError):
    """Bad usage or input. The message names the place and the cause."""

    exit_status = 2
