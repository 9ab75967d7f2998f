# shellcheck shell=bash
# What building and checking share. Source it in the top folder.
# shellcheck source=scripts/packages.sh
. scripts/packages.sh

version=$(sed -n 's/^__version__ = "\(.*\)"/\1/p' bidsapp/__init__.py)
# shellcheck disable=SC2034
image=kopfwerk:$version

has_docker() {
    docker info >/dev/null 2>&1
}
