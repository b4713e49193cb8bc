"""The server's Ed25519 signatures. With no key, as in an insecure network, they are zeros."""

from nacl.exceptions import BadSignatureError
from nacl.signing import SigningKey, VerifyKey

SIGNATURE_BYTES = 64


def sign(data: bytes, signing_key: bytes | None) -> bytes:
    return SigningKey(signing_key).sign(data).signature if signing_key else bytes(SIGNATURE_BYTES)


def is_signed(data: bytes, signature: bytes, verify_key: bytes | None) -> bool:
    try:
        if verify_key:
            VerifyKey(verify_key).verify(data, signature)
    except (BadSignatureError, ValueError):
        return False
    return True
