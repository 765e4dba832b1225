#!/bin/bash
# Builds the Dockerfile and fits the example in it. Needs root, buildah and debootstrap.
source "$(dirname "$0")/common.sh"
source "$checks/buildah.sh"

export_source
make_base
buildah build --pull-never --build-arg BASE_IMAGE=localhost/base --build-arg IMAGE=qmrifit:check \
    --tag qmrifit:check source
container=$(buildah from --pull-never qmrifit:check)
root=$(buildah mount "$container")
setting() {
    buildah inspect --type image --format "{{range .OCIv1.Config.$1}}{{println .}}{{end}}" qmrifit:check | grep .
}
mapfile -t variables < <(setting Env)
entry=$(setting Entrypoint)
buildah run --user $user "$container" "$entry" --version

echo "== The whole example: no account, a read-only root, no network"
confined "$root" "${variables[@]}" qmrifit-example /data/raw
confined "$root" "${variables[@]}" "$entry" /data/raw /data/maps participant --strict-validation 2>&1 | tee log
confined "$root" "${variables[@]}" "$entry" /data/raw /data/maps group
expect_fitted data/maps
expect_container data/maps docker qmrifit:check
if grep -iE 'Compiling|validator did not run|no report|matplotlib' log; then
    fail "the image is not self-contained"
fi

echo "== The validator finds an error, with no HOME"
cp -a data/raw data/broken
echo '{}' >data/broken/dataset_description.json
if confined "$root" PATH=/opt/qmrifit/bin "$entry" /data/broken /data/none participant \
    --session-label irt1 --strict-validation 2>log; then
    fail "an invalid dataset passed"
fi
grep JSON_KEY_REQUIRED log

echo "== As on another CPU, which no prebuilt kernel suits, and with no HOME"
rm "$root"/opt/qmrifit/share/qmrifit/kernels/*.o
confined "$root" PATH=/opt/qmrifit/bin "$entry" /data/raw /data/again participant --session-label irt1 2>&1 | tee log
grep -q Compiling log || fail "nothing was compiled"
expect_fitted data/again
map=sub-01/ses-irt1/anat/sub-01_ses-irt1_T1map.nii.gz
cmp data/maps/$map data/again/$map
echo "The image passed."
