"""Brings the forms that MP2RAGE data come in to one: two magnitudes and the phase between them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qmrifit.errors import CollectionError
from qmrifit.frozen import frozen
from qmrifit.images.phase import value_range
from qmrifit.images.unwrapping import unwrap_volume
from qmrifit.images.volume import Formula, Volume, scaled
from qmrifit.methods.common.two_block import Timing
from qmrifit.toolkit.workspace import Workspace


@frozen
class Protocol:
    timing: Timing
    # Those of the second block, and the one of the first; 0 if the second has one echo.
    echo_times: Sequence[float]
    first_echo_time: float
    # The settings of the same names, which TB1SRGE needs too.
    efficiency: float
    extended: bool
    unit1_range: Sequence[float]


@frozen
class Blocks:
    # The magnitudes, and the phase of the first less that of the second.
    first: Volume
    second: Volume
    turn: Volume
    later_echoes: list[Volume]
    # The uniform image, from -0.5 to 0.5, and |S1|² + |S2|² if the magnitudes are known.
    uniform: Volume
    power: Volume | None

    @property
    def signals(self) -> list[Volume]:
        """The rows that `ratio_model` takes."""
        return [self.first, self.second, self.turn, *self.later_echoes]


def split_uniform(
    uniform: np.ndarray, power: np.ndarray, folded: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The magnitudes that have this uniform value. Where it has `folded` back, the first is the larger."""
    cosine = np.sqrt(1 - 4 * np.clip(uniform, -0.5, 0.5) ** 2) * np.where(
        folded, np.float32(-1), np.float32(1)
    )
    return np.sqrt(power * (1 - cosine) / 2), np.sqrt(power * (1 + cosine) / 2)


def _uniform_image(workspace: Workspace[Any], protocol: Protocol, prefix: str) -> Volume | None:
    """The scanner's UNIT1 from -0.5 to 0.5."""
    items = [item for item in workspace.job.inputs if item.role == prefix + "UNIT1"]
    if not items:
        return None
    stored = workspace.inputs.native(items[0])
    low, high = value_range([stored])
    ends = list(protocol.unit1_range)
    if ends == [0, 4095] and low >= -0.51 and high <= 0.51:
        ends = [-0.5, 0.5]
    elif ends == [0, 4095] and not (low > -200 and 2048 < high < 4300):
        raise CollectionError(
            f"{items[0].path}: its values run from {low:g} to {high:g}, neither 0 to 4095 nor -0.5 to 0.5. "
            "State the values that mean -0.5 and 0.5 with --option MP2RAGE.unit1_range=[LOW,HIGH]."
        )
    bottom, top = ends
    if max(abs(low - bottom), abs(high - top)) > 0.01 * (top - bottom):
        workspace.notes.assume(
            f"UNIT1 runs from {low:.4g} to {high:.4g}: its scale is taken as {bottom:g} to {top:g}."
        )
    aligned = workspace.inputs.aligned(items[0])
    return scaled(aligned, 1 / (top - bottom), -0.5 - bottom / (top - bottom))


def anatomy(workspace: Workspace[Any]) -> Volume:
    """A bright image for the mask."""
    second = workspace.magnitudes("inv2")
    return second[0] if second else Formula(lambda values: values != 0, workspace.volumes("UNIT1")[0])


def read_blocks(workspace: Workspace[Any], protocol: Protocol, prefix: str = "") -> Blocks:
    """`prefix` begins the roles of the inputs. The mask must be set."""
    first, second = (workspace.magnitudes(prefix + role) for role in ("inv1", "inv2"))
    if found := _uniform_image(workspace, protocol, prefix):
        return _from_uniform(found, first, second)
    first_phase, second_phases = workspace.phases(prefix + "inv1"), workspace.phases(prefix + "inv2")
    if not first_phase or not second_phases:
        raise workspace.refuse(
            "magnitudes alone lose the sign of the first inversion. Add UNIT1, or the phase images."
        )
    turn: Volume = Formula(np.subtract, first_phase[0], second_phases[0])
    times, wanted = protocol.echo_times, protocol.first_echo_time
    if len(times) > 1 and wanted != times[0]:
        steps = (wanted - times[0]) / (times[1] - times[0])
        advance = unwrap_volume(Formula(np.subtract, second_phases[1], second_phases[0]), workspace.mask)
        turn = Formula(lambda own, angle: np.arccos(np.sign(np.cos(own - steps * angle))), turn, advance)
        workspace.notes.corrected("The second inversion was extrapolated to the echo time of the first.")
    power = Formula(lambda a, b: a * a + b * b, first[0], second[0])
    uniform = Formula(lambda a, b, angle: a * b * np.cos(angle) / (a * a + b * b), first[0], second[0], turn)
    return Blocks(first[0], second[0], turn, second[1:], uniform, power)


def _from_uniform(uniform: Volume, first: list[Volume], second: list[Volume]) -> Blocks:
    turn = Formula(lambda u: np.where(u < 0, np.pi, 0), uniform)
    if not second:
        small, large = (
            Formula(lambda u, i=i: split_uniform(u, np.ones_like(u), u > 1)[i], uniform) for i in (0, 1)
        )
        return Blocks(small, large, turn, [], uniform, None)

    # The second magnitude stays as measured, since M0 and R2* rest on it; UNIT1 sets the first.
    def implied_first(u: np.ndarray, measured: np.ndarray, other: np.ndarray | None = None) -> np.ndarray:
        small, large = split_uniform(u, np.ones_like(u), u > 1 if other is None else other > measured)
        return measured * small / np.maximum(large, 1e-3)

    implied = Formula(implied_first, uniform, second[0], *first[:1])
    power = Formula(lambda a, b: a * a + b * b, (first or [implied])[0], second[0])
    return Blocks(implied, second[0], turn, second[1:], uniform, power)


def denoised(workspace: Workspace[Any], blocks: Blocks, strength: float) -> Volume:
    """O'Brien's regularised combination, in which noise tends to -0.5."""
    assert blocks.power is not None
    bright = float(np.nanmedian(workspace.sample([blocks.second])))
    beta = (strength * (workspace.air.level if workspace.air else 0.005 * bright)) ** 2
    workspace.map_fields["denoised"] = {"DenoisingBeta": beta}
    return Formula(
        lambda u, power: (np.where(power > 0, u, 0) * power - beta) / (power + 2 * beta),
        blocks.uniform,
        blocks.power,
    )
