#!/bin/sh
# Generates a client in this folder from the OpenAPI document that is its argument, and runs the example.
set -eu
python3 -m venv .venv
. .venv/bin/activate
pip install --quiet --no-compile openapi-python-client==0.29.1
openapi-python-client generate --path "$1" --meta none --output-path hookflume_client --overwrite
python example.py
