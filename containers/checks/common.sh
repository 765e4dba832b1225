# shellcheck shell=bash
# Sourced by every check. They test the last commit, in a scratch folder that is removed afterwards.
set -euo pipefail

checks=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
repository=$(git -C "$checks" rev-parse --show-toplevel)
# shellcheck disable=SC2034
environment=$repository/.venv/bin
scratch=$(mktemp -d)
chmod 755 "$scratch"
trap 'rm -rf --one-file-system "$scratch"' EXIT
cd "$scratch"

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

export_source() {
    mkdir "$scratch/source"
    git -C "$repository" archive HEAD | tar -x -C "$scratch/source"
}

# expect_fitted OUT_DIR: the example's first participant has maps and a report.
expect_fitted() {
    compgen -G "$1/sub-01/*/anat/*_T1map.nii.gz" >/dev/null || fail "$1 has no T1map"
    [[ -s $1/sub-01.html ]] || fail "$1 has no report"
}

# expect_container OUT_DIR TYPE TAG
expect_container() {
    python3 - "$@" <<'PYTHON'
import json, sys
folder, kind, tag = sys.argv[1:]
found = json.load(open(f"{folder}/dataset_description.json"))["GeneratedBy"][0]["Container"]
assert found == {"Type": kind, "Tag": tag}, found
PYTHON
}
