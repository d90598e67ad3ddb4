"""Tells a folder on a network drive. SQLite's WAL needs memory that all its users share, which hosts cannot."""

import os
import re
import sys
from pathlib import Path

from ..inputs.real import read_bytes

_OF_THE_NETWORK = re.compile(
    r"nfs|cifs|smb|afs|afp|9p|v9fs|ceph|gluster|lustre|gpfs|beegfs|webdav|davfs|sshfs|virtiofs"
)
_REMOTE_DRIVE = 4


def is_on_the_network(folder: Path) -> bool:
    path = os.path.realpath(folder)
    if sys.platform == "win32":
        import ctypes

        drive = os.path.splitdrive(path)[0]
        return drive.startswith("\\\\") or ctypes.windll.kernel32.GetDriveTypeW(f"{drive}\\") == _REMOTE_DRIVE
    above = [(place, kind) for place, kind in _mounts() if f"{path}/".startswith(f"{place.rstrip('/')}/")]
    return bool(above and _OF_THE_NETWORK.search(max(reversed(above), key=lambda each: len(each[0]))[1]))


def _mounts() -> list[tuple[str, str]]:
    """Each folder with the kind of its file system, in the order of mounting."""
    if (table := read_bytes("/proc/self/mounts")) is not None:
        rows = (os.fsdecode(line).split() for line in table.splitlines())
        return [(re.sub(r"\\([0-7]{3})", lambda found: chr(int(found[1], 8)), row[1]), row[2]) for row in rows]
    import subprocess  # macOS and the BSDs

    try:
        listing = subprocess.run(["/sbin/mount"], capture_output=True, timeout=5, check=False).stdout
    except (OSError, subprocess.TimeoutExpired):
        return []
    return re.findall(r"(?m)^.+? on (/.*) \((\w+)", os.fsdecode(listing))
