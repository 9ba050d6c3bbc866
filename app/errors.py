"""How an application, or the code that loads it, says that it cannot go on."""


class ApplicationError(Exception):
    """The application cannot be loaded or run. The message names the cause."""


class ApplicationUnavailableError(ApplicationError):
    """An application in another program is out of reach. The node reopens it until it is back."""
