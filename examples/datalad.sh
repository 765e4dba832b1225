#!/bin/sh
# datalad.sh RAW_DATASET NEW_DATASET: fit a DataLad dataset, with the command recorded for `datalad rerun`.
set -eu
datalad create -c text2git "$2"
datalad clone --dataset "$2" "$1" "$2/sourcedata/raw"
cd "$2"

# --input fetches the images. --output unlocks the maps of an earlier run.
datalad run --message "Fit quantitative maps" --input sourcedata/raw --output derivatives/qmrifit \
    "qmrifit sourcedata/raw derivatives/qmrifit participant"
