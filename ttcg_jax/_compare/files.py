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
    is_device = os.path.exists(path) and not os.path.isfile(path)
    if is_device or not os.access(target.parent, os.W_OK):
        pathlib.Path(path).write_bytes(content)
        return
    check_writable(path)
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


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
