"""Digests of environment variables. Values are hashed and never kept."""

import os
from collections.abc import Callable, Collection, Iterable, Mapping

from .model import ABSENT, digest_of
from .places import Matcher, Places

ALL = "all"
RUNTIME = "runtime"

# The interpreter, libc and OpenSSL read these without going through `os.environ`.
_READ_UNSEEN_NAMES = ("TZ", "LANG", "LC_ALL", "PYTHONHASHSEED", "PYTHONOPTIMIZE", "PYTHONWARNINGS", "LD_LIBRARY_PATH")
_READ_UNSEEN = Matcher(
    ["PYTHON*", "TZ", "TZDIR", "LANG", "LANGUAGE", "LC_*", "LD_*", "DYLD_*", "OPENSSL_*", "SSL_CERT_*"]
)
# Imports are tracked by what they resolve to, and where bytecode goes changes no outcome.
_COVERED_ELSEWHERE = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE", "PYTHONPYCACHEPREFIX", "PYTHONSTARTUP")
_SET_BY_THE_RUN = ("PYTEST_CURRENT_TEST", "PYTEST_VERSION", "PYTEST_XDIST_*", "COV_CORE_*", "STILLGREEN_*")
# These differ between shells or CI jobs. They count when read by name, and not when the environment is read whole.
PER_JOB = (
    *("_", "PWD", "OLDPWD", "SHLVL", "HOSTNAME", "COLUMNS", "LINES", "WINDOWID", "PYTEST_ADDOPTS"),
    *("PS1", "VIRTUAL_ENV_PROMPT"),
    *("TERM_SESSION_ID", "ITERM_SESSION_ID", "TMUX", "TMUX_PANE", "STY", "SSH_*", "GPG_TTY", "VSCODE_*"),
    *("XDG_SESSION_*", "DBUS_SESSION_BUS_ADDRESS", "INVOCATION_ID", "JOURNAL_STREAM", "SECURITYSESSIONID"),
    *("GITHUB_*", "RUNNER_*", "ACTIONS_*", "CI_*", "GITLAB_*", "BUILD_*", "BUILDKITE_*", "CIRCLE_*", "JOB_*"),
    *("SYSTEMD_EXEC_PID", "MEMORY_PRESSURE_WATCH", "ImageVersion"),
    *("TOX_PACKAGE", "TEST_RUN_PIPE", "RUN_TEST_IDS_PIPE"),
)
_spelt: Callable[[str], str] = str.upper if os.name == "nt" else str  # There names ignore case.
_PER_JOB = Matcher(map(_spelt, PER_JOB))


def _is_pattern(name: str) -> bool:
    return "*" in name or "?" in name


class Variables:
    """The environment as it was when pytest started."""

    def __init__(self, initial: Mapping[str, str], places: Places, ignored: Iterable[str] = ()) -> None:
        self.initial = dict(initial)
        self.picked_at_random: Collection[str] = ()  # by a runner; they count as unset
        self._places = places
        self._ignored = Matcher(map(_spelt, [*ignored, *_SET_BY_THE_RUN]))

    def is_ignored(self, name: str) -> bool:
        return bool(self._ignored.match(name))

    def _is_per_job(self, name: str) -> bool:
        return bool(_PER_JOB.match(name))

    def one(self, name: str) -> str:
        name = _spelt(name)
        if _is_pattern(name):
            matches = sorted(filter(Matcher([name]).match, self._set_names()))
            return digest_of([self.one(each) for each in matches if not _is_pattern(each)])
        if name not in self.initial or name in self.picked_at_random:
            return ABSENT
        return digest_of(name, self._places.portable_text(self.initial[name]))

    def members(self, group: str) -> list[str]:
        """The variables to record one by one, so that a change can be named."""
        usual = _READ_UNSEEN_NAMES if group == RUNTIME else ()
        return sorted({*self._names(group), *(name for name in usual if not self.is_ignored(name))})

    def group(self, group: str) -> str:
        """Covers only which variables are set: their values are the business of `members`."""
        return digest_of(sorted(set(self._names(group)) - set(_READ_UNSEEN_NAMES)))

    def _set_names(self) -> list[str]:
        return [name for name in self.initial if name not in self.picked_at_random]

    def _names(self, group: str) -> list[str]:
        names = [name for name in self._set_names() if not self.is_ignored(name)]
        if group == RUNTIME:
            return [name for name in names if _READ_UNSEEN.match(name) and name not in _COVERED_ELSEWHERE]
        return [name for name in names if not self._is_per_job(name)]
