"""What stays the same on one machine, and may differ on the next one that shares its results."""

import os
from collections.abc import Mapping

from .disk import Disk
from .model import digest_of

TIME_ZONE = "time zone"
_USER, _PROCESSORS, _SYSTEM = "user", "number of processors", "name or kernel"
# An aspect counts for project code that takes one of these from a library.
ASKS_FOR = {
    **dict.fromkeys(("getuid", "geteuid", "getgid", "getegid", "getgroups"), _USER),
    **dict.fromkeys(("cpu_count", "process_cpu_count", "sched_getaffinity"), _PROCESSORS),
    **dict.fromkeys(("gethostname", "getfqdn", "uname"), _SYSTEM),
}


def aspects_of_the_machine(environment: Mapping[str, str], disk: Disk) -> dict[str, str]:
    """Call it before a test can patch `os`."""
    is_posix = os.name == "posix"
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    return {
        TIME_ZONE: "" if environment.get("TZ") else disk.content("/etc/localtime"),
        _USER: digest_of(is_posix and (os.getuid(), os.geteuid(), os.getegid(), sorted(os.getgroups()))),
        _PROCESSORS: digest_of(os.cpu_count(), usable),
        _SYSTEM: digest_of(is_posix and tuple(os.uname())),
    }
