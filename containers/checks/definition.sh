#!/bin/bash
# Plays Singularity.def without Apptainer: its sections run in a Debian base.
# Needs root, buildah and debootstrap.
source "$(dirname "$0")/common.sh"
source "$checks/buildah.sh"

export_source
make_base
container=$(buildah from --pull-never base)
root=$(buildah mount "$container")
python3 "$checks/sections.py" source/Singularity.def "$root/sections"
while read -r from to; do
    buildah copy --quiet "$container" "source/$from" "$to"
done <"$root/sections/files"

echo "== %post"
buildah run "$container" sh -e /sections/post

# Apptainer gives these variables, and reads %environment, before it starts a section.
section() {
    # shellcheck disable=SC2016
    confined "$root" HOME=/tmp APPTAINER_NAME=check.sif APPTAINER_CONTAINER=/check.sif \
        /bin/sh -c '. /sections/environment && exec /bin/sh "$@"' sh "/sections/$1" "${@:2}"
}

echo "== %test"
section test

echo "== %runscript"
confined "$root" /opt/qmrifit/bin/qmrifit-example "/data/raw data"
section runscript "/data/raw data" /data/maps participant --strict-validation
expect_fitted data/maps
expect_container data/maps singularity check.sif
echo "The definition file passed."
