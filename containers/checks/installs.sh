#!/bin/bash
# Installs a wheel, and from git, each into a clean environment, and fits the example. Needs uv.
source "$(dirname "$0")/common.sh"

export_source
uv build --quiet --out-dir dist source
rm -r source

check() {
    echo "== $2"
    uv venv --quiet "$1"
    uv pip install --quiet --python "$1" "$2"
    "$1/bin/qmrifit-example" "$1-raw"
    "$1/bin/qmrifit" "$1-raw" "$1-maps" participant
    "$1/bin/qmrifit" "$1-raw" "$1-maps" group
    expect_fitted "$1-maps"
}
check wheel dist/*.whl
check git "git+file://$repository"

echo "== Without the [cluster] extra"
if wheel/bin/qmrifit wheel-raw none participant --slurm 2>log; then
    fail "--slurm ran without Dask"
fi
grep -F '[cluster]' log
echo "Both installations passed."
