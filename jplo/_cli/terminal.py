"""Printing to a reader who may have left, and ending at once on Ctrl-C.

It imports nothing slow, so that it can act before JAX is imported.
"""

import contextlib
import os
import signal
import socket
import sys
import threading
import time
from typing import NoReturn, TextIO

INTERRUPTED = 130
_GRACE_SECONDS = 0.7
"""For the command to tidy up. It cannot while XLA is busy, or if a library swallows the signal."""

_has_taken_over = False
_ending = threading.Lock()


def say(*lines: object, stream: TextIO | None = None) -> None:
    """Print. A closed pipe, as after `| head`, is no error, and the command goes on."""
    stream = stream or sys.stdout
    try:
        print("".join(f"{line}\n" for line in lines), end="", file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _is_the_command() -> bool:
    """Whether this process is `jplo …` or `python -m jplo …`, and no program that imports jplo."""
    if sys.argv[:1] == ["-m"]:
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "jplo"
    return bool(sys.argv) and os.path.basename(sys.argv[0]) in ("jplo", "jplo.exe")


def _end(message: str = "interrupted.") -> NoReturn:
    """Python's own exit would wait for the compiler's threads, or pull JAX from under them."""
    _ending.acquire()
    with contextlib.suppress(OSError):
        os.write(2, f"jplo: {message}\n".encode())
    os._exit(INTERRUPTED)


def _watch(signals: socket.socket, _kept_open: socket.socket) -> None:
    while signals.recv(1) != bytes([signal.SIGINT]):
        pass
    time.sleep(_GRACE_SECONDS)
    _end()


def take_over_interrupts() -> None:
    """In the command's own process, Ctrl-C ends it at once. In any other, nothing changes."""
    global _has_taken_over
    is_main = threading.current_thread() is threading.main_thread()
    if (
        is_main
        and _is_the_command()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    ):
        _has_taken_over = True
        signal.signal(signal.SIGINT, lambda *_: _end())
        ends = socket.socketpair()
        ends[1].setblocking(False)
        signal.set_wakeup_fd(ends[1].fileno())
        threading.Thread(target=_watch, args=ends, daemon=True).start()


def allow_tidying_up() -> None:
    """From here on Ctrl-C first raises KeyboardInterrupt, so that open files are finished."""
    if _has_taken_over:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def end_after_interrupt(message: str) -> int:
    """End the command's own process. A program that called `main` gets the status instead."""
    if _has_taken_over:
        _end(message)
    say(f"jplo: {message}", stream=sys.stderr)
    return INTERRUPTED
