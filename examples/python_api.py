"""python_api.py BIDS_DIR OUT_DIR: plan and fit a dataset's T1 maps, then fit plain arrays."""

import sys

import numpy as np

import qmrifit

bids_dir, out_dir = sys.argv[1:]

for job in qmrifit.plan(bids_dir, method=["DESPOT1"]).jobs:
    print(f"{job.label}: {job.reason}")

result = qmrifit.run(bids_dir, out_dir, method=["DESPOT1"])
for path in result.written:
    print("wrote", path.name)
for problem in result.problems:
    print("failed:", problem.message)

# Two voxels of spoiled gradient echo, with T1 of 0.9 and 1.4 s. The last axis runs over the images.
flips, e1 = np.radians([3, 20]), np.exp(-0.015 / np.array([[0.9], [1.4]]))
signals = 1000 * np.sin(flips) * (1 - e1) / (1 - e1 * np.cos(flips))
t1 = qmrifit.fit.despot1(signals, flip_angles=[3, 20], tr=0.015)["T1map"]
print("T1 in s:", t1.round(3))

sys.exit(result.exit_status)
