"""Tell one build of the package from another, which a version number cannot."""

from functools import cache
from hashlib import sha256
from pathlib import Path

from pymc_cpp._util.warning import PACKAGE


@cache
def source_digest(*folders: str) -> str:
    """Hash the Python files in some folders of the package; "." is all of it."""
    paths = sorted(path for folder in folders for path in Path(PACKAGE, folder).rglob("*.py"))
    return sha256(b"".join(map(Path.read_bytes, paths))).hexdigest()
