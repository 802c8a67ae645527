"""Write a run's files, all or none."""

import contextlib
import os
import secrets
from collections.abc import Callable, Iterable
from pathlib import Path

Writers = dict[str, Callable[[Path], object]]


def check_folder(folder: Path, names: Iterable[str], *inputs: Path) -> None:
    """Before any work: the run must be able to write files of those names, and none may be an input."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise ValueError(f"Cannot write to {folder}: {nearest} is not a writable folder. Choose another with -o.")
    for target in (folder / name for name in names):
        if target.is_dir():
            raise ValueError(f"{target} is a folder, where a result must go. Choose another with -o.")
        for path in inputs:
            if target.exists() and target.samefile(path):
                raise ValueError(f"The results would overwrite the input {path}. Choose another folder with -o.")


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """Or none."""
    done = []
    try:
        for source, target in moves:
            os.replace(source, target)
            done.append((source, target))
    except BaseException as fault:
        for old, new in reversed(done):
            os.replace(new, old)
        if isinstance(fault, PermissionError):
            name = target if source.name.startswith(".") else source
            raise ValueError(
                f"{name} is locked or open in another program, so no file was replaced. Close it, or choose another "
                "folder with -o."
            ) from None
        raise


def publish(folder: Path, writers: Writers, outdated: Iterable[str] = ()) -> None:
    """Earlier files go only once every new one is in place. So do those that are `outdated`, and would mislead.

    A draft lies in the folder itself: on Windows, one in a temporary folder would keep that folder's private rights.
    """
    folder.mkdir(parents=True, exist_ok=True)
    token = secrets.token_hex(4)
    drafts = {name: folder / f".draft-{token}-{name}" for name in writers}
    earlier = {name: folder / f".earlier-{token}-{name}" for name in (*writers, *outdated) if (folder / name).is_file()}
    try:
        for name, write in writers.items():
            write(drafts[name])
        aside = [(folder / name, path) for name, path in earlier.items()]
        _move_all(aside + [(path, folder / name) for name, path in drafts.items()])
    finally:
        for path in drafts.values():
            path.unlink(missing_ok=True)
    for path in earlier.values():
        with contextlib.suppress(OSError):
            path.unlink()


def say(lines: Iterable[str]) -> None:
    """A table's text must not steer the terminal."""
    print("\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines))
