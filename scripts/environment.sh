#!/bin/sh
# Usage: environment.sh FOLDER REQUIREMENT
# Makes a virtual environment with Python 3.12 or newer, and installs the checkout into it.
set -eu
folder=$1

suitable() {
    "$1" -c 'import sys, venv; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

find_python() {
    pyenv_root=$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-$HOME/.pyenv}")
    for candidate in "${PYTHON:-python3}" python python3.13 python3.12 python3.14 \
        "$(uv python find '>=3.12' 2>/dev/null || true)" "$pyenv_root"/versions/3.*/bin/python; do
        if suitable "$candidate"; then
            echo "$candidate"
            return
        fi
    done
}

if ! suitable "$folder/bin/python"; then
    python=$(find_python)
    if command -v uv >/dev/null; then
        uv venv --quiet --clear --seed --python "${python:-3.12}" "$folder"
    elif [ -n "$python" ]; then
        "$python" -m venv --clear "$folder" || { rm -f "$folder/bin/python"; exit 1; }
    else
        echo "bayes-lotox needs Python 3.12 or newer, and none was found on PATH or through uv or pyenv." >&2
        echo "Install uv (pip install uv), which fetches one; or run 'pyenv install 3.12';" >&2
        echo "or get it from python.org. Then run make again; PYTHON=/path/to/python names it." >&2
        exit 1
    fi
fi

echo "Installing into $folder (a few minutes the first time) ..."
if command -v uv >/dev/null; then
    # Without bytecode, importing PyMC takes several times as long.
    uv pip install --quiet --compile-bytecode --python "$folder/bin/python" --editable "$2"
else
    "$folder/bin/python" -m pip install --quiet --editable "$2"
fi
