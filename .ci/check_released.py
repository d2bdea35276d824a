"""Fail if a file of tests/released is changed or removed. With --add, first list the new ones.

`released.sha256` lists them. A line of it may be withdrawn only until a release has carried it. A
release is a commit that sets `__version__`, or has a tag.
"""

import hashlib
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FOLDER, SUMS = "tests/released", ".ci/released.sha256"


def git(*arguments: str) -> list[str]:
    """The lines that it prints; none without git, or without a history."""
    try:
        done = subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True)
    except FileNotFoundError:
        return []
    return done.stdout.splitlines()


def present() -> set[str]:
    files = (p for p in (ROOT / FOLDER).rglob("*") if p.is_file() and p.suffix != ".pyc")
    return {
        f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {path.relative_to(ROOT).as_posix()}"
        for path in files
    }


def released() -> set[str]:
    versions = git("log", "--format=%H", "-G^__version__", "--", "ttcg_jax/__init__.py")
    releases = versions + git("tag", "--merged")
    return {line for release in releases for line in git("show", f"{release}:{SUMS}")}


def path_in(line: str) -> str:
    return line.split(maxsplit=1)[1]


def main() -> None:
    found, listed = present(), set((ROOT / SUMS).read_text().splitlines())
    if broken := sorted(set(map(path_in, (listed | released()) - found))):
        sys.exit(
            f"Changed or removed: {', '.join(broken)}. Users run such programs, so restore them "
            "and mend the library."
        )
    if "--add" in sys.argv:
        (ROOT / SUMS).write_text("".join(f"{line}\n" for line in sorted(found, key=path_in)))
    elif new := sorted(map(path_in, found - listed)):
        sys.exit(f"Not listed: {', '.join(new)}. Run: python .ci/check_released.py --add")


if __name__ == "__main__":
    main()
