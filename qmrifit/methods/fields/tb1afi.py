"""TB1AFI: B1+ from a steady state with two interleaved repetition times."""

import math

from qmrifit.bids.collection import Collection
from qmrifit.bids.grouping import Naming
from qmrifit.frozen import frozen
from qmrifit.methods.common import transmit
from qmrifit.methods.fields.afi_kernel import AFI, model
from qmrifit.toolkit.declaration import Method, Stage
from qmrifit.toolkit.job import Job
from qmrifit.toolkit.series import pair_parts
from qmrifit.toolkit.session import Session
from qmrifit.toolkit.workspace import Maps, Workspace


@frozen
class Protocol:
    # In radians.
    flip: float
    short_tr: float
    long_tr: float


def plan(collection: Collection, session: Session) -> list[Job]:
    series, key = pair_parts(collection), "RepetitionTimeExcitation"
    images = series.collection
    if len(images.members) != 2:
        raise images.refuse(
            f"TB1AFI needs two images, acq-tr1 and acq-tr2, but has {len(images.members)}. "
            "Add or rename them."
        )
    images.sort(images.excitation_trs())
    images.varying(key, images.numbers(key), 2)
    short_tr, long_tr = images.numbers(key)
    if images.members[0].role == "tr2":
        images.notes.warn(
            f"acq-tr2 has the shorter {key}, against the convention: the sidecars are followed."
        )
    flip = math.radians(images.constant("FlipAngle", images.flip_angles()))
    # The second signal passes through zero there.
    if (largest := 100 * math.acos(-short_tr / long_tr) / flip) < 140:
        images.notes.warn(f"At this FlipAngle, a B1 above {largest:.0f} % reads too low.")
    reason = f"TB1AFI with TRs of {short_tr:g} and {long_tr:g} s."
    return [
        session.job(
            "TB1AFI", images, reason, series.inputs(), transmit.OUTPUTS, Protocol(flip, short_tr, long_tr)
        )
    ]


def fit(workspace: Workspace[Protocol]) -> Maps:
    protocol, (short, long) = workspace.protocol, workspace.magnitudes()
    workspace.set_mask([short, long])
    # Smoothing would spread the few voxels that noise makes valid over the whole of a swapped pair.
    if (ratio := workspace.median_ratio(long, short)) >= 1:
        raise workspace.refuse(
            f"the image of the longer TR is the brighter ({ratio:.2f} times), which AFI cannot give. The "
            "images, or their RepetitionTimeExcitation, are swapped: exchange them."
        )
    maps = workspace.fit(model(protocol.flip, [protocol.short_tr, protocol.long_tr]), [short, long])
    return transmit.finish(workspace, maps, short)


TB1AFI = Method(
    "TB1AFI",
    "Actual flip angle B1+ mapping",
    takes="a TB1AFI pair, acq-tr1 and acq-tr2. Each needs FlipAngle and its own RepetitionTimeExcitation",
    writes="fmap/TB1map",
    algorithm=(
        "cos(a) = (r n - 1) / (n - r), with r the ratio of the signals and n that of the repetition times"
    ),
    references=("Yarnykh 2007, doi:10.1002/mrm.21120",),
    fit=fit,
    kernels=(AFI,),
    settings=(transmit.SMOOTHING,),
    limits="It assumes perfect spoiling, and repetition times well below T1. An actual angle above "
    "acos(-TR1/TR2), about 100°, reads too low.",
)
STAGE = Stage(
    "TB1AFI",
    (TB1AFI,),
    plan,
    provides=("TB1map",),
    naming=Naming("acq-tr1_TB1AFI", roles="tr1|tr2", listed=("RepetitionTimeExcitation",)),
    may_vary=("RepetitionTime",),
)
