"""Turns what an author's code raises into an error for the host."""

import re
import sys
import traceback

from ._errors import Error, HostError

_SDK_FOLDER = __file__.rpartition("/")[0] + "/"
_MAX_FRAMES = 20
_MAX_CHARACTERS = 8000
_MAX_SUMMARY_CHARACTERS = 500
_LEFT_OUT = (
    "At run time an app has its files without tests, hidden files, what may hold a key, "
    "and what its .gitignore names."
)
RELATIVE_PATH = 'The working folder is not the app\'s. Use `Path(__file__).parent / "NAME"`.'


def _is_machinery(frame: traceback.FrameSummary) -> bool:
    is_loop = frame.filename.endswith("/asyncio/base_events.py")
    return is_loop or frame.filename.startswith((_SDK_FOLDER, "<frozen import"))


def trace(error: BaseException) -> str:
    """A traceback without the SDK's frames, and with paths as the author knows them."""
    whole = traceback.TracebackException.from_exception(error)
    parts = [whole]
    while parts:
        part = parts.pop()
        own = [f for f in part.stack if not _is_machinery(f)]
        part.stack[:] = own[-_MAX_FRAMES:]
        parts += filter(None, [part.__cause__, part.__context__, *(part.exceptions or ())])
    # componentize-py mounts each folder of the module path under its number.
    text = re.sub(r'File "/\d+/', 'File "', "".join(whole.format())).rstrip()
    half = _MAX_CHARACTERS // 2
    return text if len(text) <= _MAX_CHARACTERS else f"{text[:half]}\n...\n{text[-half:]}"


def log(error: BaseException) -> None:
    print(trace(error), file=sys.stderr)


def explain(error: BaseException, *, to_client: bool = False) -> Error:
    """Logs the traceback of all but an `Error` that was meant.

    With `to_client` the error goes to the client of a socket or a stream, who gets no traceback.
    """
    if isinstance(error, BaseExceptionGroup) and error.split(Error)[1] is None:
        # A task group wraps its tasks' errors, and callers branch on the code.
        return explain(error.exceptions[0], to_client=to_client)
    if isinstance(error, Error):
        if error.code == "invalid_json" or (
            isinstance(error, HostError) and error.code != "cancelled"
        ):
            log(error)
        if isinstance(error, HostError) and error.code == "invalid_arguments":
            # It comes from a call that this handler made, so its own caller has not erred.
            return Error("call_failed", error.message, permanent=error.permanent)
        return error
    if _may_be_left_out(error):
        error.add_note(_LEFT_OUT)
    elif is_of_relative_path(error):
        error.add_note(RELATIVE_PATH)
    text = trace(error)
    print(text, file=sys.stderr)
    if to_client:
        return Error("guest_error", "the handler failed; the app's log says why")
    # Lists and reports show only a message's first line.
    return Error("guest_error", f"{_summary(error)}\n{text}")


def _may_be_left_out(error: BaseException) -> bool:
    if isinstance(error, ModuleNotFoundError):
        return (error.name or "").partition(".")[0] not in sys.stdlib_module_names
    return isinstance(error, FileNotFoundError) and str(error.filename).startswith("/0/")


def is_of_relative_path(error: BaseException) -> bool:
    path = error.filename if isinstance(error, FileNotFoundError) else None
    return isinstance(path, str) and not path.startswith("/")


def _summary(error: BaseException) -> str:
    """The exception's own line, as in `KeyError: 'price'`."""
    lines = "".join(traceback.format_exception_only(error)).splitlines()
    # The lines that point at a syntax error come first, and are indented.
    return next(line for line in lines if not line.startswith(" "))[:_MAX_SUMMARY_CHARACTERS]
