"""R1, amplitude and MT saturation from PD-, T1- and MT-weighted images, for MTS and MPM.

All echoes share one R2*. At TE 0, PDw and T1w give R1 and A by the spoiled gradient-echo equation, and

    MTsat = 100 ((A a / S_MT - 1) R1 TR - a^2 / 2)
"""

from collections.abc import Sequence

from qmrifit.engine.batch import then
from qmrifit.engine.dialect import (
    Amplitude,
    Cells,
    LaneArray,
    Lanes,
    Status,
    declared,
    fill,
    jit,
    part,
    where,
)
from qmrifit.engine.status import AT_BOUND, FITTED
from qmrifit.engine.voxel_loop import VoxelKernel
from qmrifit.engine.voxels import VoxelModel
from qmrifit.methods.common.decay_kernel import Echoes, decay_maps, echo_signals, echoes_of, fit_echoes
from qmrifit.methods.t1.spgr_kernel import (
    Scans,
    T1Work,
    fit_t1,
    line_fit,
    scans_of,
    set_tangents,
    t1_sizes,
    true_t1,
)

# The constant of each model of how MTsat depends on B1.
USUAL_C = {"helms": 0.4, "lipp": 1.2}


@declared
class Protocol:
    # The contrasts that are there, in the order PDw, T1w, MTw.
    echoes: Echoes
    has_pdw: bool
    has_t1w: bool
    has_mtw: bool
    # PDw and T1w.
    pair: Scans
    mt_flip: float
    mt_tr: float
    # Lipp's model takes actual angles and a linear law. In Helms', nominal angles cancel the B1^2.
    is_lipp: bool
    c: float


class Known(Cells):
    b1: Lanes
    # The receive coil's, during each contrast.
    sensitivity: LaneArray


class Parameters(Cells):
    r2star: Lanes
    # Each contrast's signal at TE 0.
    s0: LaneArray


class Work(Cells):
    # The same, as a uniform coil would see it.
    even: LaneArray
    decay_status: Lanes
    t1: T1Work


class Maps(Cells):
    T1map: Lanes
    R1map: Lanes
    amplitude: Amplitude
    MTsat: Lanes
    MTRmap: Lanes
    R2starmap: Lanes
    T2starmap: Lanes


@jit
def signal(at: Parameters, _known: Known, protocol: Protocol, _work: Work, curve: LaneArray) -> None:
    echo_signals(at.s0, at.r2star, protocol.echoes, curve)


@jit
def estimate(y: LaneArray, _known: Known, protocol: Protocol, work: Work, found: Parameters) -> Status:
    work.decay_status, found.r2star = fit_echoes(y, protocol.echoes, work.t1.curves, found.s0)
    return work.decay_status


@jit
def derive(at: Parameters, known: Known, protocol: Protocol, work: Work, out: Maps) -> Status:
    out.T1map = out.R1map = out.amplitude = out.MTsat = 0.0
    out.R2starmap, out.T2starmap = decay_maps(work.decay_status, at.r2star)
    for contrast in range(at.s0.size):
        work.even[contrast] = at.s0[contrast] / known.sensitivity[contrast]
    pdw, mtw, b1 = work.even[0], work.even[at.s0.size - 1], known.b1
    out.MTRmap = where(protocol.has_pdw & protocol.has_mtw, 100.0 * (pdw - mtw) / pdw, 0.0)
    if not (protocol.has_pdw and protocol.has_t1w):
        return FITTED

    pair = part(work.even, 0, 2)
    fill(work.t1.weights, 1.0)
    status, r1, out.amplitude = fit_t1(pair, b1, protocol.pair, work.t1)
    out.T1map = true_t1(r1, b1, protocol.pair)
    out.R1map = 1.0 / out.T1map
    possible = out.T1map > 0.0
    if protocol.has_mtw:
        scale, c = where(protocol.is_lipp, b1, 1.0), protocol.c
        divisor = where(protocol.is_lipp, 1.0 + c * (b1 - 1.0), (1.0 - c * b1) / (1.0 - c))
        set_tangents(protocol.pair.flips, scale, work.t1.tangents)
        r1, amplitude = line_fit(pair, work.t1.tangents, protocol.pair.trs)
        angle = scale * protocol.mt_flip
        out.MTsat = (
            100.0 * ((amplitude * angle / mtw - 1.0) * r1 * protocol.mt_tr - 0.5 * angle * angle) / divisor
        )
        possible &= (divisor > 0.05) & (abs(out.MTsat) < 100.0)
    return then(status, where(possible, FITTED, AT_BOUND))


MTSAT = VoxelKernel("mtsat", estimate, signal, derive)


def model(
    contrasts: Sequence[str],
    flips: Sequence[float],
    trs: Sequence[float],
    sizes: Sequence[int],
    echo_times: Sequence[float],
    mt_correction: str = "helms",
    mt_c: float = 0.0,
    correction: Sequence[float] = (),
    amplitude: str = "M0map",
) -> VoxelModel:
    """Takes the echoes of `contrasts`, which are in the order PDw, T1w, MTw. `amplitude` names that map."""
    protocol = Protocol(
        echoes=echoes_of(echo_times, sizes),
        has_pdw="PDw" in contrasts,
        has_t1w="T1w" in contrasts,
        has_mtw="MTw" in contrasts,
        pair=scans_of(flips[:2], trs[:2], correction),
        mt_flip=flips[-1],
        mt_tr=trs[-1],
        is_lipp=mt_correction == "lipp",
        c=mt_c or USUAL_C[mt_correction],
    )
    return VoxelModel(
        MTSAT,
        protocol,
        parameters=len(sizes) + (max(sizes) > 1),
        sizes=dict.fromkeys(("sensitivity", "s0", "even"), len(sizes)) | t1_sizes(2),
        renamed={"amplitude": amplitude},
    )
