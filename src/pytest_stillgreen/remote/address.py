"""Where a remote is, and how to speak of it without its secrets."""

import os
import re
from collections.abc import Sequence
from typing import NamedTuple

_PASSWORD = r"://[^/:@]*:(.*)@"
_SECRET_OPTION = r"(?i)[?&][\w.]*(?:pass|secret|token|key|sig|credential)[\w.]*=([^&]+)"
_LONGEST_TEXT = 400


class Remote(NamedTuple):
    url: str  # or a folder; empty if there is none
    public_keys: Sequence[str]
    timeout: float  # seconds
    may_sign: bool = True  # The signing key's own entries are trusted too.

    def __repr__(self) -> str:
        return self.name

    @property
    def name(self) -> str:
        return re.sub(_PASSWORD, "://", self.url).partition("?")[0] if "://" in self.url else self.url

    def without_secrets(self, text: str) -> str:
        """On one line."""
        from urllib.parse import unquote

        secrets = [*re.findall(_PASSWORD, self.url), *re.findall(_SECRET_OPTION, self.url)]
        secrets += [part for each in secrets for part in re.split("[@/?#]", each)]  # A parser may cut it there.
        text = text.replace(self.url, self.name)
        for secret in sorted({*secrets, *map(unquote, secrets)} - {""}, key=len, reverse=True):
            text = re.sub(rf"(?<![^\W_]){re.escape(secret)}(?![^\W_])", "***", text)
        return " ".join(text.split())[:_LONGEST_TEXT]


def located(url: str, start: os.PathLike[str] | str) -> str:
    """A folder may be given as seen from `start`."""
    return url if not url or "://" in url else os.path.abspath(os.path.join(start, os.path.expanduser(url)))
