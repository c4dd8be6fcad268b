"""Unpack a pack's wheels into a folder for PYTHONPATH. It needs no pip, and changes nothing else.

    python unpack.py WHEELS SITE

A spare wheel is used only if the machine's own version is too old for the package.
"""

import sys
import zipfile
from importlib import metadata
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name, parse_wheel_filename


def _is_met(requirement: Requirement) -> bool:
    try:
        return requirement.specifier.contains(metadata.version(requirement.name), prereleases=True)
    except metadata.PackageNotFoundError:
        return False


def _extract(wheel: Path, site: Path) -> None:
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(site)


def main(wheels: Path, site: Path) -> None:
    for wheel in wheels.glob("*.whl"):
        _extract(wheel, site)
    sys.path.insert(0, str(site))
    spare = {parse_wheel_filename(wheel.name)[0]: wheel for wheel in wheels.glob("spare/*.whl")}
    needed = map(Requirement, metadata.requires("bigspatial-jax") or ())
    for requirement in [each for each in needed if not each.marker and not _is_met(each)]:
        if (name := canonicalize_name(requirement.name)) in spare:
            _extract(spare[name], site)
        else:
            print(f"warning: this machine lacks {requirement}.", file=sys.stderr)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
