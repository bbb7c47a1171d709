"""The error that crosses between guests, the host and callers."""


class Error(Exception):
    """An error with a code that callers can branch on, such as `out_of_stock`.

    The host's refusals and other actors' errors are raised as this too. With `permanent`, the host
    does not retry the work that fails with it.
    """

    def __init__(self, code: str, message: str, *, permanent: bool = False) -> None:
        super().__init__(code, message)
        self.code = str(code)
        self.message = str(message)
        self.permanent = bool(permanent)

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


class HostError(Error):
    """An error that a call to the host gave, as opposed to one that the author made."""


class DefinitionError(TypeError):
    """A class or function that cannot be served. It is raised while the app is built."""
