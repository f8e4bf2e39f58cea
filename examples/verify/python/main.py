"""Verifies one captured webhook request. Copy what you need from verify.py."""

import os
import sys
from email.parser import HeaderParser

import verify

USAGE = "usage: WEBHOOK_SECRET=... python3 main.py default|partner|split|inline|standard|ed25519 [BRAND] < request.http"


def main(layout="", brand="Hookflume"):
    secret = os.environ.get("WEBHOOK_SECRET")
    verifier = {
        "default": lambda headers, body: verify.verify_default(headers, body, secret, brand),
        "partner": lambda headers, body: verify.verify_default(headers, body, secret, brand),
        "split": lambda headers, body: verify.verify_split(headers, body, secret, brand),
        "inline": lambda _, body: verify.verify_inline(body, secret),
        "standard": lambda headers, body: verify.verify_standard(headers, body, secret),
        "ed25519": lambda headers, body: verify.verify_ed25519(headers, body, secret),
    }.get(layout)
    if not secret or not verifier:
        print(USAGE, file=sys.stderr)
        return 2

    head, blank_line, body = sys.stdin.buffer.read().partition(b"\r\n\r\n")
    if not blank_line:
        print("the input is not an HTTP request", file=sys.stderr)
        return 2
    _, _, fields = head.decode("latin-1").partition("\r\n")

    ok = verifier(HeaderParser().parsestr(fields), body)
    print("verified" if ok else "refused")
    return 0 if ok else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:3]))
