#!/usr/bin/env bash
# Install outside the checkout, from a wheel and then from a git URL, and run the main job.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
"${PYTHON:-python3}" -m venv "$work/venv"
cd "$work"

venv/bin/pip wheel -q --no-deps -w wheels "$checkout"
for source in wheels/*.whl "git+file://$checkout"; do
    venv/bin/pip install -q "$source"
    venv/bin/rarejax estimate mm1k --capacity 100
    venv/bin/pip uninstall -q -y rarejax
done
