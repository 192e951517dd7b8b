#!/usr/bin/env bash
# Installs a wheel, and then the last commit by its git URL, each outside the checkout, and runs the demo from there.
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

"$root/.venv/bin/python" -m pip wheel --quiet --no-deps --wheel-dir wheels "$root"
for source in "$(echo wheels/*.whl)[gateway]" "semguard[gateway] @ git+file://localhost$root"; do
  "$root/.venv/bin/python" -m venv --clear installed
  installed/bin/pip install --quiet --constraint "$root/constraints.txt" "$source"
  installed/bin/semguard demo
done
