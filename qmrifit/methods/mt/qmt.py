"""qMT: the bound pool's size, by Ramani's model of spoiled gradient echoes with off-resonance saturation.

    S / S_off = (Rf (Rb + Wb + R) + Rb R F) / ((Rf + Wf) (Rb + Wb + R) + R F (Rb + Wb))

F is the bound pool over the free one, R the exchange rate from bound to free, Rf and Rb their own rates of
recovery, and Wf and Wb the rates at which the pulses, spread evenly over the TR, saturate them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qmrifit.bids.collection import Collection, listed
from qmrifit.bids.fields import as_number
from qmrifit.bids.grouping import Naming
from qmrifit.frozen import frozen
from qmrifit.images.volume import Constant, Formula, Volume, finite
from qmrifit.methods.common.b1_correction import transmit_ratio
from qmrifit.methods.common.t1_choice import T1_FROM, choose_t1, read_t1
from qmrifit.methods.mt.mtr import protocol_difference, warn_if_swapped
from qmrifit.methods.mt.qmt_kernel import RAMANI, model
from qmrifit.toolkit.b0_choice import choose_field, field_in_hertz
from qmrifit.toolkit.b1_choice import choose_b1
from qmrifit.toolkit.declaration import NOISE, Method, Stage
from qmrifit.toolkit.job import Job, Output, Source
from qmrifit.toolkit.quality import Axis
from qmrifit.toolkit.series import pair_parts
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Maps, Workspace

RADIANS_PER_MICROTESLA_SECOND = 2 * math.pi * 42.577478
# In Hz. Nearer to resonance, a pulse tips the free pool instead of saturating it.
NEAREST_OFFSET = 100.0
_OUTPUTS = [
    Output("MPFmap", "MPFmap", "percent", description="The bound pool's share of all protons."),
    Output("ExchangeRate", "ExchangeRate", "1/s", description="From the bound pool to the free one."),
    Output("bound_T2map", "T2map", "s", desc="bound", description="T2 of the bound pool."),
    Output("free_T2map", "T2map", "s", desc="free", description="T2 of the free pool, from its saturation."),
]


@frozen
class Saturation:
    """The pulses of the mt-on images."""

    offsets: Sequence[float]
    # In rad/s: the amplitude of a continuous wave with the pulses' mean power.
    amplitudes: Sequence[float]

    def shortfall(self) -> str:
        """Why they leave the four parameters open; or nothing."""
        offsets = sorted(set(map(abs, self.offsets)))
        pulses = set(zip(map(abs, self.offsets), self.amplitudes))
        if len(offsets) >= 3 and len(pulses) >= 4:
            return ""
        return (
            f"qMT needs four or more different pulses, at three or more offsets, but has {len(pulses)}, at "
            f"an MTOffsetFrequency of {listed(offsets)} Hz."
        )


def _in_range(images: Collection, key: str, low: float, high: float, unit: str) -> list[float]:
    values = images.numbers(key)
    for member, value in zip(images.members, values):
        if not low <= abs(value) <= high:
            raise images.refuse(
                f"{key} is {value:g}, outside {low:g} to {high:g} {unit}. Correct it in the sidecar.", member
            )
    return values


def _require_pulses(on: Collection) -> None:
    """--set is no cure here: it would give all images one pulse."""
    for key in ("MTPulseB1rms", "MTOffsetFrequency"):
        for member in on.members:
            if key not in member.metadata:
                raise on.refuse(f"{key} is missing. Give {key} in the sidecar of each mt-on image.", member)


def _mean_amplitudes(on: Collection) -> list[float]:
    peaks = _in_range(on, "MTPulseB1rms", 0.05, 50, "µT")
    durations, trs = on.times("MTPulseDuration", (0.0001, 0.5)), on.excitation_trs()
    counts = [1.0] * len(trs)
    if any("MTNumberOfPulses" in member.metadata for member in on.members):
        counts = _in_range(on, "MTNumberOfPulses", 1, 1000, "pulses in each TR")
    shares = [count * duration / tr for count, duration, tr in zip(counts, durations, trs)]
    for member, share, tr in zip(on.members, shares, trs):
        if not 0 < share <= 1:
            raise on.refuse(
                f"the pulses last {share * tr:g} s, which does not fit in the TR of {tr:g} s. "
                f"{on.cure('MTPulseDuration')}",
                member,
            )
    return [RADIANS_PER_MICROTESLA_SECOND * abs(peak) * math.sqrt(s) for peak, s in zip(peaks, shares)]


def _note_excitation(on: Collection) -> None:
    """The excitation saturates the free pool too, at a rate of about a² / 2 TR."""
    degrees, tr = as_number(on.members[0].metadata.get("FlipAngle")), on.excitation_trs()[0]
    text = "Ramani's model ignores the excitation, so MPF reads low"
    if degrees and degrees**2 / tr >= 5**2 / 0.025:
        on.notes.warn(
            f"{text} at {degrees:g} degrees and a TR of {tr:g} s. In white matter that is 15 % at 7 degrees "
            "and 0.025 s. Compare it only within one protocol."
        )
    else:
        on.notes.assume(f"{text} unless the flip angle is small.")


def _choose_b0(images: Collection, session: Session) -> Source | None:
    if isinstance(field := choose_field(images, session), str):
        images.notes.warn(f"The offsets are uncorrected for B0: {field}.")
        return None
    return replace(field, optional=field.job is not None)


def plan(collection: Collection, session: Session) -> list[Job]:
    series = pair_parts(collection)
    images = series.collection
    states = dict(zip(images.members, images.mt_states()))
    off, on = (images.view(member for member in states if states[member] == state) for state in (False, True))
    if not off.members or not on.members:
        raise images.refuse(
            f"qMT needs an image with MTState false (mt-off) and several with true (mt-on), but has "
            f"{len(off.members)} and {len(on.members)}. Add the missing ones."
        )
    for member in images.members:
        if difference := protocol_difference(off.members[0], member):
            raise images.refuse(
                f"it and the mt-off image differ in {difference}, which the model does not allow. "
                "Correct the sidecars, or tell two protocols apart with run-.",
                member,
            )
    _require_pulses(on)
    on.sort(_mean_amplitudes(on), _in_range(on, "MTOffsetFrequency", NEAREST_OFFSET, 1e6, "Hz"))
    protocol = Saturation(on.numbers("MTOffsetFrequency"), _mean_amplitudes(on))
    if cause := protocol.shortfall():
        raise on.refuse(f"{cause} Add images, or correct the sidecars; two powers at five offsets are usual.")
    if len(set(protocol.amplitudes)) == 1:
        images.notes.warn("With one power, the exchange rate is barely determined, and MPF is noisy.")
    _note_excitation(on)
    images.members = off.members + on.members
    needs = {**choose_t1(images, session, "qMT"), "B1": choose_b1(images, session)}
    needs["B0"] = _choose_b0(images, session)
    inputs = series.inputs(scan=lambda member: f"mt{images.members.index(member)}")
    reason = f"QMT with {len(on.members)} pulses, at offsets of {listed(sorted(set(protocol.offsets)))} Hz."
    return [session.job("qMT", images, reason, inputs, _OUTPUTS, protocol, needs, len(on.members) > 4)]


def _off_resonance(workspace: Workspace[Saturation]) -> Volume:
    if (field := workspace.need("B0", positive_only=False)) is None:
        if not any("uncorrected for B0" in text for text in workspace.notes.warnings):
            workspace.notes.warn("The offsets are uncorrected for B0: its map failed.")
        return Constant(workspace.grid, 0.0)
    source = workspace.job.needs["B0"].input
    workspace.notes.corrected(f"The field of {source.path} was added to each offset.")
    return Formula(finite, field_in_hertz(field, source))


def fit(workspace: Workspace[Saturation]) -> Maps:
    protocol, images = workspace.protocol, workspace.magnitudes()
    repeats, on = images[: -len(protocol.offsets)], images[-len(protocol.offsets) :]
    off = repeats[0] if len(repeats) == 1 else Formula(lambda *values: np.mean(values, axis=0), *repeats)
    workspace.set_mask([off])
    warn_if_swapped(
        workspace, off, on[int(np.argmax(np.abs(np.divide(protocol.amplitudes, protocol.offsets))))]
    )
    t1, t1_error = read_t1(workspace)
    known = {
        "t1": t1,
        "b1": transmit_ratio(workspace),
        "b0": _off_resonance(workspace),
        "off_gain": Constant(workspace.grid, 1.0),
    }
    # It is read only once the fit has found the noise.
    off_error = Formula(lambda values: workspace.fields["NoiseLevel"] / len(repeats) ** 0.5 / values, off)
    errors = {"off_gain": off_error, **({"t1": t1_error} if t1_error else {})}
    powers = [
        f"{amplitude / RADIANS_PER_MICROTESLA_SECOND:.2g} µT over the TR" for amplitude in protocol.amplitudes
    ]
    decades = np.log10(np.abs(protocol.offsets)).round(3).tolist()
    axis = Axis("log10 of the offset (Hz)", [max(decades), *decades], ["MT off", *powers])
    return workspace.fit(model(protocol.offsets, protocol.amplitudes), [off, *on], known, axis, errors)


QMT = Method(
    "qMT",
    "Quantitative magnetisation transfer",
    takes="a QMT collection: mt-off, and mt-on images under any acq- labels, each with MTOffsetFrequency, "
    "MTPulseDuration, MTPulseB1rms and RepetitionTimeExcitation. T1, B1 and B0 come from the session or from "
    "--derivatives",
    writes="MPFmap, ExchangeRate, desc-bound and desc-free T2map",
    algorithm="bounded nonlinear least squares on Ramani's two-pool model with a super-Lorentzian line, with "
    "the observed T1 fixed and the bound pool's R1 at 1/s",
    references=("Ramani et al. 2002, Magnetic Resonance Imaging 20:721",),
    fit=fit,
    settings=(T1_FROM, NOISE),
    kernels=(RAMANI,),
    limits="The model spreads each pulse over the TR and ignores the excitation, so MPF reads low, the more "
    "so at large flip angles and short TRs. The exchange rate is far noisier than MPF.",
)
STAGES = (
    Stage(
        "QMT",
        (QMT,),
        plan,
        naming=Naming("acq-<any>_mt-on_QMT", varying=("acq", "mt", "flip")),
        addition=True,
    ),
)
