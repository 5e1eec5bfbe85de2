"""The program's entry. It imports nothing of size before it can take Ctrl-C without a traceback."""

import os
import signal
import sys
import threading
from types import FrameType

_INTERRUPTED, _RETRY_SECONDS = 130, 0.02
# An exception within an import, or within one of LLVM's callbacks, may be swallowed or may come
# back as another fault.
_UNSAFE_CODE = "importlib._bootstrap", "llvmlite"


def _signal_later(number: int) -> None:
    retry = threading.Timer(_RETRY_SECONDS, os.kill, (os.getpid(), number))
    retry.daemon = True
    retry.start()


def _interrupt(number: int, frame: FrameType | None) -> None:
    """Raise KeyboardInterrupt, as soon as no unsafe code is on the stack."""
    while frame and not any(part in frame.f_code.co_filename for part in _UNSAFE_CODE):
        frame = frame.f_back
    if frame is None:
        raise KeyboardInterrupt
    _signal_later(number)


def _on_unraisable(event: "sys.UnraisableHookArgs") -> None:
    """Python drops what a finaliser or a callback from C raises, so an interrupt is sent again."""
    if issubclass(event.exc_type, KeyboardInterrupt):
        _signal_later(signal.SIGTERM)  # SIGINT may be ignored, as in a background job
    else:
        sys.__unraisablehook__(event)


def main() -> None:
    try:
        sys.unraisablehook = _on_unraisable
        signal.signal(signal.SIGTERM, _interrupt)
        if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
            signal.signal(signal.SIGINT, _interrupt)
        os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")  # for macOS before 15; see `blas`
        from distmcml.cli.main import run

        run(sys.argv[1:])
    except KeyboardInterrupt:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        print("Interrupted.", file=sys.stderr, flush=True)
        os._exit(_INTERRUPTED)


if __name__ == "__main__":
    main()
