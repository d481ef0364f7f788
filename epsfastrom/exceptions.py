"""The package's error and warning classes."""

from astropy.utils.exceptions import AstropyUserWarning

__all__ = ["EPSFWarning", "InputError"]


class InputError(ValueError):
    """An image, file or setting cannot be used; the message names it and the cause.

    Examples
    --------
    >>> from epsfastrom import InputError, IterativeEPSFBuilder
    >>> try:
    ...     IterativeEPSFBuilder(gain=-1)
    ... except InputError as error:
    ...     print(error)
    gain must be a finite number above 0, not -1
    """


class EPSFWarning(AstropyUserWarning):
    """A result is doubtful, or rests on an assumption that the user should know of.

    Examples
    --------
    To stop a pipeline at the first doubt:

    >>> import warnings
    >>> from epsfastrom import EPSFWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", EPSFWarning)
    """
