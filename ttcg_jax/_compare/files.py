"""Writing a file so that no interruption leaves it half written, and keeping a copy of one."""

import itertools
import os
import pathlib
import shutil
import uuid

Path = str | os.PathLike[str]


def has_content(path: Path) -> bool:
    return os.path.isfile(path) and os.path.getsize(path) > 0


def replace(path: Path, content: bytes) -> None:
    """At any moment the file is the old one or the new one. It keeps its links and permissions."""
    target = pathlib.Path(os.path.realpath(path))
    # A device, or a file that has no name but its descriptor's, cannot be replaced.
    is_nameless = os.path.exists(path) and not target.is_file()
    if is_nameless or not os.access(target.parent, os.W_OK):
        pathlib.Path(path).write_bytes(content)
        return
    check_writable(path)
    draft = _beside(target)
    try:
        _write(draft, "xb", content)
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def rewrite(path: Path, content: bytes) -> None:
    """As `replace`, but it stays the same file, so open handles and hard links show the content.

    A whole copy stands in at its path, while the file itself is written under another name.
    """
    target = pathlib.Path(os.path.realpath(path))
    if not target.is_file():
        return replace(path, content)
    aside = _beside(target)
    try:
        os.link(target, aside)
    except OSError:  # the file system has no hard links; but an empty file has nothing to lose
        return replace(path, content) if has_content(path) else _write(target, "r+b", content)
    try:
        replace(path, content)
        _write(aside, "r+b", content)
        os.replace(aside, target)
    finally:
        aside.unlink(missing_ok=True)


def _beside(target: pathlib.Path) -> pathlib.Path:
    return target.with_name(f".{uuid.uuid4().hex}.tmp")


def _write(path: pathlib.Path, mode: str, content: bytes) -> None:
    with path.open(mode) as file:
        file.write(content)
        file.truncate()
        file.flush()
        os.fsync(file.fileno())


def check_writable(path: Path) -> None:
    """Raise an OSError if the file is there, and is read-only or locked by a spreadsheet."""
    if os.path.isfile(path):
        open(path, "ab").close()


def back_up(path: Path) -> pathlib.Path:
    """Copy `runs.csv` to the first of `runs.old1.csv`, `runs.old2.csv` … that is free."""
    path = pathlib.Path(path)
    names = (path.with_stem(f"{path.stem}.old{number}") for number in itertools.count(1))
    copy = next(name for name in names if not os.path.lexists(name))
    replace(copy, path.read_bytes())
    shutil.copymode(path, copy)
    return copy
