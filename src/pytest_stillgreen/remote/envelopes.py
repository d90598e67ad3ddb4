"""An entry as a remote keeps it: a line with its format, a line with its signature, then compressed JSON."""

import base64
import binascii
import json
import zlib
from collections.abc import Sequence
from hashlib import sha256
from typing import Any

from ..inputs.model import digest_of
from .backends import Unusable

MAX_BYTES = 32 << 20
OF_ANOTHER_FORMAT = "of another format"
_MAX_UNPACKED = 128 << 20
_FORMAT = b"stillgreen 1"


class Refused(Exception):
    """The text says what the entry is."""


class Keyring:
    """Whoever has a key takes only signed entries, or a push would sign what anyone had planted."""

    def __init__(self, private: str, public: Sequence[str]) -> None:
        self.digest = digest_of(sorted(public), bool(private))
        self._private: Any = None
        self._public: list[Any] = []
        if private or public:
            ed25519 = _ed25519()
            self._private = private and ed25519.Ed25519PrivateKey.from_private_bytes(
                _decoded(private, "the signing key")
            )
            self._public = [
                ed25519.Ed25519PublicKey.from_public_bytes(_decoded(each, "a public key")) for each in public
            ]
            self._public += [self._private.public_key()] if private else []

    @property
    def can_push(self) -> bool:
        return bool(self._private or not self._public)

    def seal(self, kind: str, content: object) -> tuple[str, bytes]:
        """The entry's name and its bytes."""
        packed = zlib.compress(json.dumps(content, separators=(",", ":")).encode("ascii"), 3)
        signature = self._private.sign(_signed(kind, packed)) if self._private else b""
        entry = b"\n".join([_FORMAT, base64.b64encode(signature), packed])
        return f"{kind}/{sha256(entry).hexdigest()}", entry

    def open(self, name: str, entry: bytes) -> Any:
        """Nothing is unpacked before the signature holds."""
        kind, _, digest = name.partition("/")
        if sha256(entry).hexdigest() != digest:
            raise Refused("altered")
        try:
            version, signature, packed = entry.split(b"\n", 2)
            if version != _FORMAT:
                raise Refused(OF_ANOTHER_FORMAT)
            if self._public and not any(
                _holds(key, base64.b64decode(signature), _signed(kind, packed)) for key in self._public
            ):
                raise Refused("signed with another key" if signature else "unsigned")
            unpacker = zlib.decompressobj()
            text = unpacker.decompress(packed, _MAX_UNPACKED)
            if not unpacker.eof:
                raise Refused("oversized" if unpacker.unconsumed_tail else "malformed")
            return json.loads(text)
        except (ValueError, zlib.error, RecursionError):
            raise Refused("malformed") from None


def new_pair() -> tuple[str, str]:
    """A signing key and its public key."""
    private = _ed25519().Ed25519PrivateKey.generate()
    return base64.b64encode(private.private_bytes_raw()).decode(), base64.b64encode(
        private.public_key().public_bytes_raw()
    ).decode()


def _signed(kind: str, packed: bytes) -> bytes:
    return b"\n".join([_FORMAT, kind.encode(), sha256(packed).digest()])


def _holds(key: Any, signature: bytes, message: bytes) -> bool:
    from cryptography.exceptions import InvalidSignature

    try:
        key.verify(signature, message)
    except InvalidSignature:
        return False
    return True


def _decoded(text: str, what: str) -> bytes:
    try:
        if len(raw := base64.b64decode(text.strip(), validate=True)) == 32:
            return raw
    except (binascii.Error, ValueError):
        pass
    raise Unusable(f"{what} is not one that `stillgreen keygen` makes")


def _ed25519() -> Any:
    try:
        from cryptography.hazmat.primitives.asymmetric import ed25519
    except ImportError:
        raise Unusable("signatures need cryptography, which the extra [sign] installs") from None
    return ed25519
