"""Webhook verifiers. `headers` ignores case, as web frameworks' do; `body` is the raw bytes."""

import base64
import hmac
import json
import time


def fresh(seconds):
    try:
        return abs(time.time() - int(seconds)) <= 300
    except (ValueError, OverflowError):
        return False


def matches_hex(signature, secret, message):
    expected = hmac.digest(secret.encode(), message, "sha256").hex()
    return signature.isascii() and hmac.compare_digest(signature, expected)


def verify_default(headers, body, secret, brand):
    """For the profiles default and partner."""
    first, *rest = headers.get(f"X-{brand}-Signature", "").split(",")
    timestamp = first.removeprefix("t=")
    return fresh(timestamp) and any(
        part.startswith("v1=") and matches_hex(part[3:], secret, f"{timestamp}.".encode() + body)
        for part in rest
    )


def verify_split(headers, body, secret, brand):
    timestamp = headers.get(f"X-{brand}-Timestamp", "")
    signature = headers.get(f"X-{brand}-Signature", "")
    return fresh(timestamp) and matches_hex(signature, secret, f"{timestamp}.".encode() + body)


def verify_inline(body, secret):
    try:
        message = json.loads(body)
        signed = (str(message["timestamp"]) + message["data"]).encode()
        return fresh(message["timestamp"] // 1_000_000) and matches_hex(message["signature"], secret, signed)
    except (ValueError, KeyError, TypeError, AttributeError):
        return False


def verify_standard(headers, body, secret):
    key = base64.b64decode(secret.removeprefix("whsec_"))
    return any(
        hmac.compare_digest(signature, hmac.digest(key, message, "sha256"))
        for message, signature in standard_signatures(headers, body, "v1,")
    )


def verify_ed25519(headers, body, public_key):
    """Needs `pip install cryptography`: the standard library has no Ed25519."""
    from cryptography.exceptions import InvalidSignature
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey

    key = Ed25519PublicKey.from_public_bytes(base64.b64decode(public_key.removeprefix("whpk_")))
    for message, signature in standard_signatures(headers, body, "v1a,"):
        try:
            key.verify(signature, message)
            return True
        except InvalidSignature:
            continue
    return False


def standard_signatures(headers, body, version):
    """Yields the signed message with each signature of one version; nothing if the request is stale."""
    timestamp = headers.get("webhook-timestamp", "")
    if not fresh(timestamp):
        return
    message = f"{headers.get('webhook-id', '')}.{timestamp}.".encode() + body
    for entry in headers.get("webhook-signature", "").split():
        if entry.startswith(version):
            try:
                yield message, base64.b64decode(entry.removeprefix(version))
            except ValueError:
                continue
