#!/bin/sh
# Runs the tests with every dependency at the lower bound that pyproject.toml gives it.
set -eu
cd "$(dirname "$0")/.."
place=build/lowest

.venv/bin/python -m venv --clear "$place"
.venv/bin/python - >"$place/bounds.txt" <<'PYTHON'
import re, tomllib

with open("pyproject.toml", "rb") as file:
    for requirement in tomllib.load(file)["project"]["dependencies"]:
        name, bound = re.match(r"([\w-]+)>=([\w.]+)", requirement).groups()
        print(f"{name}=={bound}")
PYTHON
"$place/bin/python" -m pip install --quiet --disable-pip-version-check \
    --constraint "$place/bounds.txt" --editable '.[dev]'
NUMBA_CACHE_DIR="$PWD/$place/kernels" "$place/bin/python" -m pytest --numprocesses 2 --dist loadfile "$@"
