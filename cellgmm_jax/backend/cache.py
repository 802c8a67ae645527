"""Compiled programs on disk. A cache that cannot be used costs only time.

JAX's own cache would still trace each program, which takes seconds, and is switched on for the whole process.
Loading damaged or foreign machine code can crash, so an entry is checked against a digest, is named after
everything that it depends on, and is read only from a folder that nobody else can write.
"""

import contextlib
import contextvars
import functools
import hashlib
import os
import platform
import re
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path

import jax
import jaxlib

from cellgmm_jax.backend.digests import ADDRESS

MOST_BYTES = 2**29
_DIGEST_BYTES = 32
_SUFFIX = ".program"
_NUMERICAL_FOLDERS = "backend", "core", "starts", "engine", "methods", "cleaner"
_in_use = contextvars.ContextVar("cache_in_use", default=False)


@contextlib.contextmanager
def disk_cache() -> Iterator[None]:
    """Programs compiled within are kept. Outside it, no file is touched."""
    token = _in_use.set(True)
    try:
        yield
    finally:
        _in_use.reset(token)


def _is_private(path: Path, status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows has no such bits, but keeps a user's home folder private
        return path.resolve().is_relative_to(Path.home().resolve())
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _folder() -> Path | None:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if not _in_use.get() or not (name := os.environ.get("CELLGMM_CACHE", os.path.join(home, "cellgmm"))):
        return None
    with contextlib.suppress(OSError):
        Path(name).mkdir(0o700, parents=True, exist_ok=True)
        return Path(name) if _is_private(Path(name), os.stat(name)) else None
    return None


def _cpu_features() -> str:
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as file:
        return str(re.findall(r"^(?:flags|Features|model name)\s*:(.*)", file.read(8192), re.MULTILINE)[:2])
    return platform.processor()


@functools.cache
def _fingerprint() -> str:
    package = Path(__file__).parents[1]
    sources = [path.read_bytes() for name in _NUMERICAL_FOLDERS for path in sorted((package / name).glob("*.py"))]
    devices = [(device.platform, device.device_kind, device.client.platform_version) for device in jax.devices()]
    versions = jax.__version__, jaxlib.__version__, platform.python_version(), platform.machine()
    return repr(
        (hashlib.sha256(b"".join(sources)).digest(), versions, devices, _cpu_features(), os.getenv("XLA_FLAGS"))
    )


def entry(description: str) -> Path | None:
    """Where the program so described is kept; None when the cache is off, or the description could be another's."""
    # A function is described by its address in memory, which a later function may be given.
    if ADDRESS.search(description) or (folder := _folder()) is None:
        return None
    return folder / f"{hashlib.sha256((_fingerprint() + description).encode()).hexdigest()[:40]}{_SUFFIX}"


def _digest(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def read(path: Path) -> bytes | None:
    with contextlib.suppress(OSError), path.open("rb") as file:
        digest, content = file.read(_DIGEST_BYTES), file.read()
        if _is_private(path, os.fstat(file.fileno())) and digest == _digest(path, content):
            with contextlib.suppress(OSError):
                os.utime(path)  # so that the least recently used go first
            return content
    return None


def write(path: Path, content: bytes) -> None:
    """Written aside and then moved in, so that another process sees a whole entry or none."""
    draft = path.with_name(f"{secrets.token_hex(8)}{_SUFFIX}")
    with contextlib.suppress(OSError):
        with open(draft, "xb", opener=functools.partial(os.open, mode=0o600)) as file:
            file.write(_digest(path, content) + content)
        draft.replace(path)
        total = 0
        entries = [(each.stat(), each) for each in path.parent.glob(f"*{_SUFFIX}")]
        for status, each in sorted(entries, key=lambda pair: -pair[0].st_mtime_ns):
            total += status.st_size
            if total > MOST_BYTES:
                each.unlink()
