"""The one exception that stands for a mistake in the input, not in qtml."""


class QtmlError(ValueError):
    """Bad input. The message names the cause and the remedy; the commands print it without a traceback."""
