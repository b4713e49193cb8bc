"""The user: decoding, verification and the local HTTP gateway."""
