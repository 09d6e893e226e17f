"""Child processes that never outlive their parent, and the pipe protocol of Python children.

On POSIX, one signal to a process group ends a child and its descendants. Elsewhere psutil lists
the descendants, and so misses those whose parent has already exited.
"""

import json
import os
import pickle
import shutil
import signal
import struct
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import IO, Any, Self

import psutil

from relaxbench.execution.interrupts import STOP_SIGNALS, suppress_broken_pipes

# On Windows, any signal number terminates the process at once.
_KILL_SIGNAL = getattr(signal, "SIGKILL", 9)
_BOOTSTRAP = (
    "import sys, json, importlib; sys.path[:] = json.loads(sys.argv[1]); "
    "importlib.import_module(sys.argv[2]).main(*sys.argv[3:])"
)
_LENGTH_PREFIX = struct.Struct("<Q")
# A child writes this line first. Any output before it was printed while Python started.
_READY_LINE = b"relaxbench child ready\n"
# The timeout for reading the remaining messages of a child that has exited.
_DRAIN_SECONDS = 0.5


def build_child_command(module: str, *arguments: object) -> list[str]:
    """Return a command that calls `main(*arguments)` of `module` with this process's `sys.path`.

    Unlike `python -m`, the command imports nothing from the working directory.
    """
    search_path = json.dumps(list(map(str, sys.path)))
    return [sys.executable, "-P", "-c", _BOOTSTRAP, search_path, module, *map(str, arguments)]


def describe_exit_status(status: int) -> str:
    """Return a phrase such as "exited with status 1". A negative `status` is a POSIX signal."""
    if status >= 0:
        return f"exited with status {status}"
    has_signal_name = -status in list(signal.Signals)
    return (
        f"was killed by {signal.Signals(-status).name if has_signal_name else f'signal {-status}'}"
    )


def get_process_group_options() -> dict[str, Any]:
    """Return the `Popen` options for a new process group, isolated from the caller's signals."""
    if hasattr(os, "killpg"):
        return {"start_new_session": True}
    return {"creationflags": getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)}


def kill_process_group(leader: psutil.Process) -> None:
    """Kill `leader`, which was started with `get_process_group_options`, and its descendants."""
    if hasattr(os, "killpg"):
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(leader.pid, _KILL_SIGNAL)
        return
    for member in _list_process_tree(leader):
        with suppress(OSError):
            os.kill(member.pid, _KILL_SIGNAL)


class Watchdog:
    """A process that cleans up if this one ends, even by SIGKILL, before calling `close`.

    It then kills the watched process group and deletes `directory`. A thread in the watched process
    could not do this, because a solver that hangs in native code may never release the GIL. The
    constructor returns once the watchdog is ready.
    """

    def __init__(self, directory: Path | None = None) -> None:
        command, pipe = build_child_command(__name__, directory or ""), subprocess.PIPE
        self._popen = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, bufsize=0, **get_process_group_options()
        )
        assert self._popen.stdout is not None
        try:
            if not any(line.endswith(_READY_LINE) for line in self._popen.stdout):
                raise OSError(f"the watchdog {describe_exit_status(self._popen.wait())}")
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def watch_process(self, pid: int) -> None:
        """Watch the process group that `pid` leads, replacing any previous group."""
        assert self._popen.stdin is not None
        self._popen.stdin.write(b"%d\n" % pid)

    def close(self) -> None:
        """Kill the watchdog process, without killing the watched group or deleting files."""
        with self._popen:
            self._popen.kill()


def main(directory: str) -> None:
    """Wait for EOF on stdin, then kill the watched process group and delete `directory`.

    This is the entry point of a `Watchdog`. EOF occurs when the parent, the only writer, exits.
    """
    for signal_number in STOP_SIGNALS:
        signal.signal(signal_number, signal.SIG_IGN)
    with suppress(OSError):
        os.write(1, _READY_LINE)
    leader = None
    for line in sys.stdin.buffer:
        with suppress(psutil.NoSuchProcess):
            leader = psutil.Process(int(line))
    if leader:
        kill_process_group(leader)
    if directory:
        shutil.rmtree(directory, ignore_errors=True)


class PythonChild:
    """A process that runs `main` of `module`, and exchanges objects through `connect_to_parent`."""

    def __init__(self, module: str, environment: Mapping[str, str]) -> None:
        command, pipe = build_child_command(module), subprocess.PIPE
        with ExitStack() as on_error:
            self._watchdog = on_error.enter_context(Watchdog())
            self.popen = subprocess.Popen(
                command, stdin=pipe, stdout=pipe, env=environment, **get_process_group_options()
            )
            self._leader = psutil.Process(self.popen.pid)
            self._watchdog.watch_process(self.popen.pid)
            on_error.pop_all()
        self._kill_lock = threading.Lock()
        self._is_killed = False
        self._messages: SimpleQueue[Any] = SimpleQueue()
        self._reader = threading.Thread(target=self._read_pipe, daemon=True)
        self._reader.start()

    def get_resident_bytes(self) -> int:
        """Return the resident memory of the process and its descendants."""
        with suppress(psutil.Error):
            return sum(member.memory_info().rss for member in _list_process_tree(self._leader))
        return 0

    def kill(self) -> None:
        """Kill the process, its descendants and its watchdog. Thread-safe."""
        assert self.popen.stdin is not None
        with self._kill_lock:
            if not self._is_killed:  # the process id may be reused after the first kill
                kill_process_group(self._leader)
                self._is_killed = True
            self._watchdog.close()
            self.popen.wait()
            with suppress(OSError):
                self.popen.stdin.close()

    def send_message(self, message: object) -> None:
        """Send `message` to the child process.

        If the child has exited, `message` is discarded and `receive_message` raises EOFError.
        """
        assert self.popen.stdin is not None
        with suppress(OSError, ValueError):
            _write_message(self.popen.stdin, message)

    def receive_message(self, timeout: float) -> Any:
        """Return the next message, or None after `timeout` seconds.

        Raises EOFError if the child has exited and the message queue is empty.
        """
        has_exited = self.popen.poll() is not None
        if has_exited:
            self._reader.join(_DRAIN_SECONDS)
        try:
            return self._messages.get(block=not has_exited, timeout=timeout)
        except Empty:
            if has_exited:
                raise EOFError from None
            return None

    def _read_pipe(self) -> None:
        assert self.popen.stdout is not None
        with self.popen.stdout as pipe:
            if any(line.endswith(_READY_LINE) for line in pipe):
                for message in _read_messages(pipe):
                    self._messages.put(message)


@contextmanager
def connect_to_parent() -> Iterator[tuple[Iterator[Any], Callable[[object], None]]]:
    """In a `PythonChild`, yield the parent's messages and a function that sends a message.

    The pipes are moved off the standard streams, and standard output goes to standard error, so
    that a solver's output cannot corrupt a message.
    """
    # If stderr is closed, `null_device` is assigned descriptor 2, the lowest unused descriptor.
    with Path(os.devnull).open("r+b") as null_device:
        input_pipe: IO[bytes] = os.fdopen(os.dup(0), "rb")
        output_pipe: IO[bytes] = os.fdopen(os.dup(1), "wb")
        os.dup2(null_device.fileno(), 0)
        os.dup2(2, 1)
        # A batch system signals every process of a job, but only the parent handles stop signals.
        for signal_number in STOP_SIGNALS:
            signal.signal(signal_number, lambda signal_number, frame: None)
        # BrokenPipeError means that the parent has exited.
        with suppress_broken_pipes(), suppress(BrokenPipeError), input_pipe, output_pipe:
            output_pipe.write(_READY_LINE)
            yield _read_messages(input_pipe), lambda message: _write_message(output_pipe, message)


def _write_message(pipe: IO[bytes], message: object) -> None:
    payload = pickle.dumps(message)
    pipe.write(_LENGTH_PREFIX.pack(len(payload)) + payload)
    pipe.flush()


def _read_messages(pipe: IO[bytes]) -> Iterator[Any]:
    """Yield messages until `pipe` is closed or a message is truncated."""
    while len(prefix := pipe.read(_LENGTH_PREFIX.size)) == _LENGTH_PREFIX.size:
        (size,) = _LENGTH_PREFIX.unpack(prefix)
        if len(payload := pipe.read(size)) < size:
            return
        yield pickle.loads(payload)


def _list_process_tree(root: psutil.Process) -> list[psutil.Process]:
    """Return `root` and its descendants, or an empty list if it has exited."""
    with suppress(psutil.Error):
        return [root, *root.children(recursive=True)] if root.is_running() else []
    return []
