#!/usr/bin/env bash
# Build the image kopfwerk:VERSION with Docker, or else with buildah, which needs root.
# BASE names another base image. If buildah has none, debootstrap makes one: no registry is needed.
set -euo pipefail
cd "$(dirname "$0")/../.."
# shellcheck source=scripts/container/engine.sh
. scripts/container/engine.sh

arguments=(
    --tag "$image" --tag kopfwerk:latest
    --build-arg "IMAGE=$image"
    --build-arg "VERSION=$version"
    --build-arg "REVISION=$(git rev-parse HEAD 2>/dev/null || true)"
    --build-arg "CREATED=$(date -u +%Y-%m-%dT%H:%M:%SZ)"
)
if has_docker; then
    exec docker build "${arguments[@]}" ${BASE:+--build-arg "BASE=$BASE"} .
fi

require_packages buildah:buildah debootstrap:debootstrap
if [[ -z ${BASE:-} ]]; then
    BASE=localhost/kopfwerk-base:trixie
    if ! buildah inspect --type image "$BASE" >/dev/null 2>&1; then
        base=$(buildah from scratch)
        trap 'buildah rm "$base" >/dev/null' EXIT
        root=$(buildah mount "$base")
        debootstrap --variant=minbase trixie "$root" >/dev/null
        rm -rf "$root"/var/cache/apt/archives/*.deb "$root"/usr/share/{locale,man,info}/*
        find "$root/var/lib/apt/lists" -type f -delete
        buildah commit --quiet "$base" "$BASE"
    fi
fi
if [[ -n ${PIP_CERT:-} ]]; then
    arguments+=(--volume "$PIP_CERT:/run/pip-cert.pem:ro" --build-arg PIP_CERT=/run/pip-cert.pem)
fi
buildah bud --layers --pull-never --isolation chroot --ulimit nofile=1024:1024 \
    "${arguments[@]}" --build-arg "BASE=$BASE" .
