"""Keep a second job from writing the same file, without file locks.

The writer holds `FILE.lease`, which names its host and process, and touches it as a heartbeat.
On the same host the process table tells whether it lives, and elsewhere the heartbeat does.
"""

import json
import os
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, Self

from hpcsubset.errors import InputError, SharedError, writing
from hpcsubset.parallel.world import Communicator
from hpcsubset.storage.files import open_regular, parse_json

MAX_BYTES = 2**16
HEARTBEAT = 2.0  # seconds
SILENCE = 20.0  # without a heartbeat, after which a job on another host counts as dead
_GRACE = 2.0  # for a killed process to go, or a new lease to be filled in
_LONG_AGO = 600.0  # more than the clocks of a cluster disagree
_GLANCE = 0.05


class _Sighting(NamedTuple):
    text: bytes
    heartbeat: float
    inode: int


class Holder(NamedTuple):
    host: str
    process: int
    silence: float  # seconds since its heartbeat. Past SILENCE, a living process is frozen.
    age: float | None  # seconds since it took the lease or woke up; None before release 0.3.0
    is_certain: bool  # that it lives. On another host, a late heartbeat may be a wrong clock.


class Lease:
    """The right to write `path`, for the length of a `with` block."""

    def __init__(self, path: Path) -> None:
        self._guarded = path
        self._path, self._token = lease_of(path), secrets.token_hex(8)
        self._released = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)

    def __enter__(self) -> Self:
        with writing(self._guarded):
            while not self._create():
                self._remove_if_dead()
                time.sleep(_GLANCE)  # this host may not see yet what another has made
        self._heart.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._heart.join()
        with suppress(OSError):
            if self._is_held():
                self._path.unlink()

    def check(self) -> None:
        """Call before a write: a job that was frozen for long may have been taken for dead."""
        if not self._is_held():
            raise SharedError(
                f"{self._path} was removed or taken over by another job, so this one stops writing"
            )

    def holder(self) -> Holder | None:
        """The job that may be writing the file now. Never waits.

        Raises the InputError with which a job would refuse a lease that is none.
        """
        with suppress(OSError):
            if not (sighting := self._checked_look()) or not (named := _named(sighting)):
                return None
            silence = time.time() - sighting.heartbeat
            if _is_local(named):
                is_dead, is_certain = self._is_gone(named, sighting), True
            else:
                is_dead, is_certain = silence > _LONG_AGO, abs(silence) < SILENCE
            age = time.time() - named["taken"] if isinstance(named.get("taken"), float) else None
            if not is_dead:
                return Holder(named["host"], named["process"], silence, age, is_certain)
        return None

    def _create(self) -> bool:
        try:
            file = self._path.open("xb")
        except FileExistsError:
            return False
        try:
            with file:
                self._write(file)
        except OSError:
            self._path.unlink()
            raise
        return True

    def _write(self, file: BinaryIO) -> None:
        named = {
            "host": socket.gethostname(),
            "process": os.getpid(),
            "process_table": _process_table(),
            "born": _birth(os.getpid()),
            "token": self._token,
            "place": [str(self._path), os.fstat(file.fileno()).st_ino],
            "taken": float(int(time.time())),  # always as long, so that it can be written over
        }
        file.write(f"{json.dumps(named)}\n".encode())

    def _is_gone(self, holder: dict[str, Any], sighting: _Sighting) -> bool:
        """Of a local one: whether it has died, or holds only the lease that this is a copy of."""
        place = holder.get("place")
        is_copy = isinstance(place, list) and not {*map(str, place)} & {
            str(self._path),
            str(sighting.inode),
        }
        return is_copy or _birth(holder["process"]) != holder["born"]

    def _remove_if_dead(self) -> None:
        """Watch the present lease until it is gone, or has shown whether its holder lives."""
        first, since = self._checked_look(), time.monotonic()
        while first and (latest := self._look()) and latest.text == first.text:
            holder, waited = _named(first), time.monotonic() - since
            if _is_local(holder):
                dead = self._is_gone(holder, first)
                alive = waited > _GRACE
            else:
                alive = latest != first
                silent = waited > (SILENCE if holder else _GRACE)
                dead = not alive and (silent or time.time() - first.heartbeat > _LONG_AGO)
            if dead:
                self._path.unlink(missing_ok=True)
                return
            if alive:
                raise InputError(
                    f"{self._guarded} is being written by process {holder.get('process')} on "
                    f"{holder.get('host')}: wait for that job, stop it, or choose another output"
                )
            time.sleep(_GLANCE)

    def _checked_look(self) -> _Sighting | None:
        if self._path.is_symlink() or (self._path.exists() and not self._path.is_file()):
            raise InputError(f"{self._path} is no lease, since it is not a file: move it away")
        if (sighting := self._look()) and len(sighting.text) > MAX_BYTES:
            raise InputError(f"{self._path} is past the limit of {MAX_BYTES} bytes: move it away")
        return sighting

    def _look(self) -> _Sighting | None:
        try:
            with open_regular(self._path) as file:  # NFS refreshes the time stamp at an open
                facts = os.fstat(file.fileno())
                return _Sighting(file.read(MAX_BYTES + 1), facts.st_mtime, facts.st_ino)
        except FileNotFoundError:
            return None

    def _is_held(self) -> bool:
        sighting = self._look()
        return sighting is not None and self._token.encode() in sighting.text

    def _beat(self) -> None:
        """A job that has slept, or was frozen, is not to blame for that time: it starts anew."""
        last = time.time()
        while not self._released.wait(HEARTBEAT):
            with suppress(OSError):
                if self._is_held():
                    if time.time() - last > SILENCE:
                        with self._path.open("r+b") as file:
                            self._write(file)
                    os.utime(self._path)
            last = time.time()


def lease_of(path: Path) -> Path:
    real = path.resolve()
    return real.with_name(f"{real.name}.lease")


@contextmanager
def leased(path: Path, communicator: Communicator) -> Iterator[Lease]:
    """Collective: rank 0 takes the lease or all raise, and only rank 0 may `check` it."""
    lease = Lease(path)
    with ExitStack() as stack:

        def take() -> None:
            stack.enter_context(lease)

        communicator.on_root(take)
        yield lease


def _named(sighting: _Sighting) -> dict[str, Any]:
    """What a lease says of its holder, or nothing if it cannot be read."""
    try:
        holder = parse_json(sighting.text)
        return {**holder, "host": str(holder["host"]), "process": int(holder["process"])}
    except (ValueError, TypeError, KeyError, OverflowError):
        return {}


def _is_local(holder: dict[str, Any]) -> bool:
    return bool(holder.get("born")) and holder.get("process_table") == _process_table()


def _process_table() -> str:
    """Equal for processes that can look each other up: one user, host, boot and container."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{os.getuid()} {socket.gethostname()} {boot} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return ""


def _birth(process: int) -> str:
    """The start time of a living process, which tells it from a later one of its number, or ""."""
    try:
        state, *fields = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return ""
    return "" if state in "ZX" else fields[18]
