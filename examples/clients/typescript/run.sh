#!/bin/sh
# Generates a client in this folder from the OpenAPI document that is its argument, and runs the example.
set -eu
npm install --no-package-lock --no-audit --no-fund --ignore-scripts
npx openapi-typescript "$1" --default-non-nullable=false --output hookflume.d.ts
npx tsc --strict --skipLibCheck --module nodenext --target es2022 example.ts
node example.js
