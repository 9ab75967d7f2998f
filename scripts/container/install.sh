#!/bin/sh
# The steps that Dockerfile and singularity/kopfwerk.def share. Run as root, in the source tree,
# on Debian 12 or later: install.sh {system,dependencies,app}...
set -eu
prefix=/opt/kopfwerk

apt_install() {
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "$@" >/dev/null
    apt-get clean
    rm -rf /var/lib/apt/lists/*
}

pip_install() {
    "$prefix/bin/python" -m pip install --quiet --no-cache-dir --disable-pip-version-check \
        -c constraints.txt "$@"
}

system() {
    # Without OpenMP, numba runs one hemisphere after the other.
    apt_install python3 libgomp1
}

dependencies() {
    apt_install python3-venv ca-certificates
    python3 -m venv "$prefix"
    list='import tomllib as t; print(*t.load(open("pyproject.toml", "rb"))["project"]["dependencies"])'
    # shellcheck disable=SC2046 # one word for each
    pip_install --only-binary :all: $(python3 -c "$list")
    # numpy imports from its own tests.
    find "$prefix"/lib/python3*/site-packages -name numpy -prune -o \
        -type d -name tests -prune -exec rm -r {} +
}

app() {
    pip_install --no-deps .
    "$prefix/bin/python" -m pip uninstall --quiet --yes pip
    # -I shuts out the PYTHON variables and user packages that Singularity brings from the host.
    sed -i "1s|.*|#!$prefix/bin/python -I|" "$prefix/bin/kopfwerk"
    # The demo calls the kernels of every stage. One process, so that no two write one cache.
    scratch=$(mktemp -d)
    NUMBA_CACHE_DIR="$scratch/kernels" "$prefix/bin/kopfwerk" --demo "$scratch/demo" \
        --work-dir "$scratch" --mem-mb 4000
    mkdir -p "$prefix/share/kopfwerk"
    mv "$scratch/kernels" "$prefix/share/kopfwerk/"
    rm -r "$scratch"
    chmod -R a+rX "$prefix"
}

for step in "$@"; do
    "$step"
done
