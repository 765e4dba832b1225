#!/bin/sh
# What the Dockerfile and Singularity.def both install, on Debian 12 or later.
#
#   install.sh system    the Debian packages that qmrifit runs on
#   install.sh qmrifit   the source tree that holds this script, into /opt/qmrifit
set -eu
umask 022
export DEBIAN_FRONTEND=noninteractive

install_packages() {
    apt-get update
    apt-get install --yes --no-install-recommends "$@"
    apt-get clean
    rm -rf /var/lib/apt/lists/*
}

install_qmrifit() {
    tools=$(mktemp -d)
    install_packages ca-certificates python3-venv
    python3 -m venv "$tools"
    "$tools/bin/pip" install --no-cache-dir uv==0.13.15
    UV_PROJECT_ENVIRONMENT=/opt/qmrifit "$tools/bin/uv" sync --project "$(dirname "$0")/.." \
        --locked --no-dev --extra brain --extra validate --extra cluster --no-editable \
        --python /usr/bin/python3 --no-python-downloads --no-cache --link-mode copy
    rm -rf "$tools"
    /opt/qmrifit/bin/python -P -m qmrifit.kernels --prebuilt
}

case "${1:-}" in
    system) install_packages python3 libstdc++6 ;;
    qmrifit) install_qmrifit ;;
    *) echo "usage: $0 system|qmrifit" >&2; exit 2 ;;
esac
