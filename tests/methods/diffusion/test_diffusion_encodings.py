"""From bval, bvec and aDWI-BIDS files to b-tensors."""

import json

import cbor2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from qmrifit.bids.dataset import BidsFile, Dataset
from qmrifit.bids.denc import read_denc
from qmrifit.bids.gradients import read_gradients
from qmrifit.bids.names import parse_name
from qmrifit.bids.waveforms import b_tensor
from qmrifit.errors import CollectionError
from qmrifit.notes import Notes

IMAGE = BidsFile("raw", "sub-01/dwi/sub-01_dwi.nii.gz", parse_name("sub-01_dwi.nii.gz"))
GAMMA = 2 * np.pi * 42.577478e6
RF = {"rf_ex": {"t_o": -8, "FA": 90, "t_dur": 3}, "rf_ref": {"t_o": 25, "FA": 180, "t_dur": 3}}
READOUT = {"readout": {"t_o": 0, "t_dur": 20}, "meta": {"ev_type": "readout", "t_ev": 20}}


def single(**changes):
    """The event of figure 3 in the aDWI-BIDS paper."""
    pair = {"pol": 1, "t_bdel": 30, "t_r": [2, 0, 0], "t_f": [2, 0, 0], "t_p": [20, 0, 0], "ampl": [50, 0, 0]}
    meta = {"ev_type": "SDE", "trf": {}, "t_ev": 90}
    return {"gr_pair": pair | changes, **RF, "readout": {"t_o": 70, "t_ev": 20}, "meta": meta}


def free(file="./fwfbin.cbor"):
    """The event of figure 5."""
    shapes = {f"{axis}grad{n}": {"indr": f"{axis}grad{n}"} for axis in "xyz" for n in (1, 2)}
    pair = {"pol": 1, "t_bdel": 30, "t_sdel1": 27.87, "t_sdel2": 22.6, **shapes, "ampl": [50, 40, 30]}
    meta = {"tr": {}, "ev_type": "fwf_pair", "indr": file, "t_ev": 65}
    return {"fwf_pair": pair, **RF, "rf_ref": {"t_o": 27.87, "FA": 180, "t_dur": 3}, "meta": meta}


def trapezoid_b(amplitude=50, spacing=30, ramp=2, plateau=20):
    """The textbook formula, in s/mm²."""
    delta = ramp + plateau
    cubed = delta**2 * (spacing - delta / 3) + ramp**3 / 30 - delta * ramp**2 / 6
    return (GAMMA * amplitude * 1e-3) ** 2 * cubed * 1e-9 / 1e6


def write(root, files):
    for name, content in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content if isinstance(content, bytes) else content.encode())


def denc(root, levels, table="d\n0", notes=None):
    """The tensors in s/mm². The encoding file is inherited from the top."""
    encoding = json.dumps({"d": {"Levels": dict(enumerate(levels))}})
    write(root, {"denc.json": encoding, "sub-01/dwi/sub-01_denc.tsv": table.replace(" ", "\t")})
    return read_denc(Dataset(root), IMAGE, notes or Notes()).tensors / 1e6


def gradients(root, bval, bvec, notes=None):
    write(root, {"dwi.bval": bval, "sub-01/sub-01_dwi.bvec": bvec})
    return read_gradients(Dataset(root), IMAGE, notes or Notes()).tensors[0] / 1e6


@pytest.mark.parametrize(
    ("bval", "bvec"),
    [
        ("0 1000 1000 2000\n", "0 1 0 0.6\n0 0 1 0\n0 0 0 -0.8\n"),
        ("0\r\n1000\r\n1000\r\n2000", "0 0 0\n1 0 0\n0 1 0\n0.6 0 -0.8\n\n"),
        ("0,1000,1000,2000", "NaN, 1, 0, 0.6\nNaN, 0, 1, 0\nNaN, 0, 0, -0.8"),
        ("5 1000,0 1000 2e3", "0 1 0 0,6\n0 0 1 0\n0 0 0 -0,8"),
    ],
)
def test_dialects_of_inherited_tables_are_read_alike(raw, bval, bvec):
    tensors = gradients(raw, bval, bvec)
    assert np.trace(tensors, axis1=1, axis2=2) == pytest.approx([0, 1000, 1000, 2000])
    assert tensors[3] == pytest.approx(np.array([[720, 0, -960], [0, 0, 0], [-960, 0, 1280]]))


@pytest.mark.parametrize(("bval", "expected"), [("1000 1000", 250), ("1000 400", 400)])
def test_short_vectors_scale_b_only_where_bval_has_one_shell(raw, bval, expected):
    notes = Notes()
    assert gradients(raw, bval, "1 0\n0 0.5\n0 0", notes)[1, 1, 1] == pytest.approx(expected)
    assert "lengths from 0.5 to 1" in notes.warnings[0]


@pytest.mark.parametrize(
    ("bval", "bvec", "cause"),
    [
        ("0 1000", "0 1 0 0\n0 0 1 0\n0 0 0 1", "2 values, but bvec has 4"),
        ("0 1000", "0 0\n0 0\n0 0", "volume 1 .* no direction"),
        ("0 1e9", "0 1\n0 0\n0 0", "s/mm²"),
        ("0 nan", "0 1\n0 0\n0 0", "b is nan"),
        ("0 high", "0 1\n0 0\n0 0", "high"),
        ("0 1000", "0 1\n0\n0 0", "rows have 2, 1, 2"),
        ("", "0 1\n0 0\n0 0", "empty"),
    ],
)
def test_broken_tables_are_refused(raw, bval, bvec, cause):
    with pytest.raises(CollectionError, match=cause):
        gradients(raw, bval, bvec)


def test_single_encoding_of_the_paper_has_the_analytic_b_value(raw):
    rows = [
        f"{5 * v + t} {v} {k} 0 0 {y} 0 {s}"
        for v, y, s in ((0, 90, 2.0), (1, 0, 0.8))
        for t, k in enumerate((0, 2, 4, 1, 3))
    ]
    (tensors,) = denc(raw, [[single()]], "\n".join(["t v k d x y z s", *rows]))
    assert tensors[0] == pytest.approx(np.diag([0, 0, trapezoid_b(100)]), rel=1e-6, abs=1e-6)
    assert tensors[1] == pytest.approx(np.diag([trapezoid_b(40), 0, 0]), rel=1e-6, abs=1e-6)


@given(st.floats(1, 300), st.floats(0, 5), st.floats(0.1, 40), st.floats(0, 50), st.booleans())
def test_any_trapezoid_pair_has_the_analytic_b_value(amplitude, ramp, plateau, gap, bipolar):
    length = 2 * ramp + plateau
    pair = {"t_bdel": length + gap, "t_r": ramp, "t_f": ramp, "t_p": plateau, "ampl": [0, amplitude, 0]}
    event = {"gr_pair": pair | {"pol": -1}} if bipolar else {"gr_pair": pair, "rf_ref": {"t_o": length}}
    expected = trapezoid_b(amplitude, length + gap, ramp, plateau)
    assert b_tensor([event], None, Notes())[1, 1] / 1e6 == pytest.approx(expected, rel=1e-6)


def test_double_encoding_of_the_paper_is_planar_and_turns_about_fixed_axes(raw):
    second = {key: value for key, value in single(ampl=[0, 20, 0]).items() if key != "rf_ex"}
    angles, notes = [(90, 270, 0), (225, 270, 0), (315, 0, 0), (20, 50, 70)], Notes()
    table = "\n".join(["v x y z s", *(f"{v} {x} {y} {z} 1" for v, (x, y, z) in enumerate(angles))])
    (tensors,) = denc(raw, [[single(), second, READOUT]], table, notes)
    turns = Rotation.from_euler("xyz", angles, degrees=True).as_matrix()
    expected = turns @ np.diag([trapezoid_b(50), trapezoid_b(20), 0]) @ turns.swapaxes(1, 2)
    assert tensors == pytest.approx(expected, abs=1e-3)
    assert any("no duration" in text for text in notes.assumptions)


@pytest.mark.parametrize("packed", [False, True])
def test_free_waveforms_come_from_cbor_and_match_a_fine_raster(raw, packed):
    share, durations = np.linspace(0, 1, 101), (27.87, 22.6)
    # Each axis has the same area before and after the refocusing pulse.
    shapes = {
        f"{axis}grad{n + 1}": np.sin(np.pi * cycles * share) * durations[1] / durations[n]
        for axis, cycles in zip("xyz", (1, 2, 3))
        for n in (0, 1)
    }
    stored = {
        key: cbor2.CBORTag(86, shape.tobytes()) if packed else shape.tolist() for key, shape in shapes.items()
    }
    write(raw, {"fwfbin.cbor": cbor2.dumps(stored)})
    times = np.arange(0.0005, 53, 0.001)
    effective = [
        amplitude * np.interp(times, share * durations[0], shapes[f"{axis}grad1"], 0, 0)
        - amplitude * np.interp(times, 30 + share * durations[1], shapes[f"{axis}grad2"], 0, 0)
        for axis, amplitude in zip("xyz", (0.05, 0.04, 0.03))
    ]
    q = GAMMA * np.cumsum(effective, axis=1) * 1e-6
    assert denc(raw, [[free(), READOUT]])[0, 0] == pytest.approx(q @ q.T * 1e-6 / 1e6, abs=0.01)


@pytest.mark.parametrize("name", ["../outside.cbor", "absolute", "link.cbor"])
def test_indirections_stay_in_the_dataset(raw, tmp_path, name):
    outside = tmp_path / "outside.cbor"
    outside.write_bytes(cbor2.dumps({"xgrad1": [0, 0]}))
    raw.mkdir()
    (raw / "link.cbor").symlink_to(outside)
    with pytest.raises(CollectionError, match="outside the dataset"):
        denc(raw, [[free(str(outside) if name == "absolute" else name)]])


@pytest.mark.parametrize(("content", "cause"), [(b"\xa1", "not valid CBOR"), (b"\xa0", "no key 'xgrad1'")])
def test_broken_cbor_is_refused(raw, content, cause):
    write(raw, {"fwfbin.cbor": content})
    with pytest.raises(CollectionError, match=cause):
        denc(raw, [[free()]])


def test_substitutions_change_single_rows(raw):
    table = 'd [0]."gr_pair"."t_bdel" [0]."gr_pair"."ampl"[0]\n1 45 n/a\n1 n/a n/a\n1 n/a 10\n0 45 n/a'
    (tensors,) = denc(raw, [[READOUT], [single()]], table)
    assert tensors[:, 0, 0] == pytest.approx([trapezoid_b(spacing=45), trapezoid_b(), trapezoid_b(10), 0])


@pytest.mark.parametrize("table", ["v k s\n1 1 4\n0 0 1\n1 0 2\n0 1 3", "t k s\n3 1 4\n0 0 1\n2 0 2\n1 1 3"])
def test_rows_are_placed_by_their_indices(raw, table):
    scales = np.sqrt(denc(raw, [[single()]], table)[..., 0, 0] / trapezoid_b())
    assert scales == pytest.approx(np.array([[1, 2], [3, 4]]))


@pytest.mark.parametrize(
    ("event", "table", "cause"),
    [
        (single() | {"gr_sine": {"cycles": 3}}, "d\n0", "level 0.*gr_sine"),
        (single() | {"wiggle": {"ampl": [1, 0, 0]}}, "d\n0", "wiggle"),
        (single(pol=-1), "d\n0", "level 0.*gr_pair does not refocus"),
        (single(t_bdel=10), "d\n0", "t_bdel"),
        (single(ampl=[50, "a", 0]), "d\n0", "ampl"),
        (single() | {"meta": {"trf": {"rot": 3}}}, "d\n0", "trf"),
        (single() | {"rf_ex": {"t_o": 26}}, "d\n0", "rf_ex"),
        (single(), "d\n3", "d is '3'"),
        (single(), "s\n1000", "ms"),
        (single(), "x\nleft", "x is 'left'"),
        (single(), "v\n1\n2", "Count from 0"),
        (single(), "v s\n0 1\n0 2", "different encodings"),
        (single(), "v k\n0 0\n0 1\n1 0", "3 slices.*need 4"),
        (single(), "v s\n0", "1 values for 2 columns"),
        (single(), '[0]."gr_pair"."t_big"\n40', "t_big"),
    ],
)
def test_what_cannot_be_expanded_is_refused_by_name(raw, event, table, cause):
    with pytest.raises(CollectionError, match=cause):
        denc(raw, [[event]], table)
