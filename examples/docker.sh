#!/bin/sh
# docker.sh BIDS_DIR OUT_DIR [options]: fit in the image as yourself, with the raw data read-only.
set -eu
bids=$(cd "$1" && pwd)
mkdir -p "$2"
out=$(cd "$2" && pwd)
shift 2

docker run --rm --user "$(id -u):$(id -g)" --read-only --network none \
    --volume "$bids:/data:ro" --volume "$out:/out" \
    "${IMAGE:-qmrifit:0.2.0}" /data /out participant "$@"
