#!/bin/bash
# Runs the DataLad example, and its record again, with the checkout's .venv. Needs datalad and git-annex.
source "$(dirname "$0")/common.sh"
export PATH=$environment:$PATH GIT_CONFIG_GLOBAL=$scratch/gitconfig
git config --global user.name check
git config --global user.email check@localhost

qmrifit-example raw --sessions vfa --shape 12 14 12
datalad create --force -c text2git raw
datalad save --dataset raw
"$repository/examples/datalad.sh" raw study
expect_fitted study/derivatives/qmrifit
cd study
datalad rerun
expect_fitted derivatives/qmrifit
[[ -z $(git status --porcelain) ]] || fail "DataLad did not save everything"
echo "DataLad passed."
