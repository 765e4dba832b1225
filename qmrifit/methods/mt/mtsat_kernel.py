"""R1, amplitude and MT saturation from PD-, T1- and MT-weighted images, for MTS and MPM.

    MTsat = 100 ((A a / S_MT - 1) R1 TR - a^2 / 2)

Tables: echo times; edges of the contrasts; bounds of R2*; flip angles; TRs; bounds of T1; spoiling
polynomials; the groups of PDw, T1w and MTw (-1 if absent); whether to use actual angles, and C.
Fixed: B1, then each contrast's receive sensitivity. Outputs: T1, R1, A, MTsat, MTR, R2*, T2*.
"""

import math

from qmrifit.engine.driver import voxel_driver
from qmrifit.engine.jit import Array, fill, jit, part, table
from qmrifit.engine.status import AT_BOUND, FITTED, PARTLY_FITTED
from qmrifit.methods.common.decay_kernel import fit_echoes
from qmrifit.methods.t1.spgr_kernel import correct_spoiling, fit_t1, line_fit


@jit
def _fit(y: Array, fixed: Array, tables: Array, work: Array, out: Array, curve: Array) -> int:
    flips, trs, roles, correction = table(tables, 3), table(tables, 4), table(tables, 7), table(tables, 8)
    pdw, t1w, mtw, b1 = int(roles[0]), int(roles[1]), int(roles[2]), fixed[0]
    base = 8 * y.size + 8
    s0, ones, spare = part(work, base, flips.size), part(work, base + 3, 2), part(work, base + 5, 2)
    fill(out, 0.0)
    status, out[5], out[6] = fit_echoes(
        y, table(tables, 0), table(tables, 1), table(tables, 2), work, s0, curve
    )
    if status != FITTED and status != PARTLY_FITTED:
        return status
    for group in range(s0.size):
        s0[group] /= fixed[1 + group]
    if pdw >= 0 and mtw >= 0:
        out[4] = 100.0 * (s0[pdw] - s0[mtw]) / s0[pdw]
    if pdw < 0 or t1w < 0:
        return status

    # PDw and T1w are the first two groups.
    pair, pair_trs = part(s0, 0, 2), part(trs, 0, 2)
    ones[0] = ones[1] = 1.0
    t1_status, t1, out[2] = fit_t1(pair, ones, part(flips, 0, 2), pair_trs, b1, table(tables, 5), work, spare)
    t1 = correct_spoiling(t1, b1, table(tables, 6))
    if t1_status != FITTED:
        return t1_status
    if not t1 > 0.0:
        return AT_BOUND
    out[0], out[1] = t1, 1.0 / t1
    if mtw < 0:
        return status

    # Helms: nominal angles cancel the B1^2 of the saturation. Lipp: actual angles, and a linear law.
    actual, c = correction[0] != 0.0, correction[1]
    scale = b1 if actual else 1.0
    divisor = 1.0 + c * (b1 - 1.0) if actual else (1.0 - c * b1) / (1.0 - c)
    if not divisor > 0.05:
        return AT_BOUND
    spare[0], spare[1] = math.tan(0.5 * scale * flips[0]), math.tan(0.5 * scale * flips[1])
    rate, amplitude = line_fit(pair, spare, pair_trs)
    angle = scale * flips[mtw]
    out[3] = 100.0 * ((amplitude * angle / s0[mtw] - 1.0) * rate * trs[mtw] - 0.5 * angle * angle) / divisor
    return status if abs(out[3]) < 100.0 else AT_BOUND


entry = voxel_driver(_fit)
