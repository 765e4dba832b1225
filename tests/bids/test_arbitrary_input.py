"""Seeded property tests: for any input, no crash, no NaN and no hang."""

import json
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import qmrifit
from qmrifit import fit
from qmrifit.bids import units
from qmrifit.bids.dataset import Dataset
from qmrifit.bids.fields import TYPED
from qmrifit.bids.names import ENTITY_ORDER, build_name, parse_name
from qmrifit.engine import status
from qmrifit.simulate import Scanner

LABELS = st.text("abcXYZ019", min_size=1, max_size=4)
ECHOES = 0.01 * np.arange(1, 25)
TIMING = ((0.8, 2.7), (4, 5), 0.0067, 6.0, (35, 72))
# The number of images, and the fit. Its first map does not depend on the scale of the images.
FITS = {
    "despot1": (3, lambda y: fit.despot1(y, [3, 10, 20], 0.015)),
    "despot1, two angles": (2, lambda y: fit.despot1(y, [3, 20], 0.015)),
    "despot1, echoes": (4, lambda y: fit.despot1(y, [3, 3, 20, 20], 0.03, echo_times=[0.005, 0.02] * 2)),
    "despot2": (3, lambda y: fit.despot2(y, [10, 30, 60], 0.005, 1.0)),
    "despot2_fm": (4, lambda y: fit.despot2_fm(y, [12, 55] * 2, [0, 0, 180, 180], 0.005, 1.0)),
    "despot2_fm, signed": (
        6,
        lambda y: fit.despot2_fm(y, [12, 55] * 3, [0, 0, 90, 90, 180, 180], 0.005, 1.0),
    ),
    "irt1": (4, lambda y: fit.irt1(y, [0.05, 0.4, 1.1, 2.5])),
    "mp2rage": (2, lambda y: fit.mp2rage(y, *TIMING)),
    "mp2rage_me": (4, lambda y: fit.mp2rage_me(y, *TIMING, ECHOES[:3])),
    "mts": (3, lambda y: fit.mts(y, [6, 20, 6], 0.028)),
    "mpm": (3, lambda y: fit.mpm(y, [6, 20, 6], [0.028, 0.018, 0.028])),
    "mtr": (2, lambda y: fit.mtr(y[:, 0], y[:, 1])),
    "megre": (4, lambda y: fit.megre(y, ECHOES[:4])),
    "t1rho": (3, lambda y: fit.t1rho(y, [0, 0.02, 0.06])),
    "mese": (8, lambda y: fit.mese(y, ECHOES[:8])),
    "mwf": (24, lambda y: fit.mwf(y, ECHOES)),
    "tb1dam": (3, lambda y: fit.tb1dam(y, [40, 80, 120])),
    "tb1afi": (2, lambda y: fit.tb1afi(y, 60, [0.02, 0.1])),
    "tb1epi": (6, lambda y: fit.tb1epi(y[:, :3], y[:, 3:], [65, 90, 115], 0.03)),
    "tb1srge": (2, lambda y: fit.tb1srge(y, (0.047, 1.8), (4, 11), 0.00275, 2.4, (16, 27))),
    "rb1cor": (2, lambda y: fit.rb1cor(y[:, 0], y[:, 1])),
}


@pytest.mark.parametrize("name", FITS)
@settings(max_examples=15)
@given(data=st.data())
def test_kernels_give_a_finite_map_or_zero_with_a_reason(name, data):
    count, method = FITS[name]
    signals = data.draw(
        arrays("f4", (20, count), elements=st.floats(width=32) | st.floats(0, 4096, width=32))
    )
    with np.errstate(all="ignore"):
        maps = method(signals)
    codes = maps.pop("status")
    assert np.isin(codes, list(fit.STATUS)[1:]).all()
    assert (codes[~np.isfinite(signals).all(axis=1)] == status.NO_SIGNAL).all()
    for values in maps.values():
        assert np.isfinite(values).all()
        assert not values[~np.isin(codes, (status.FITTED, status.PARTLY_FITTED))].any()


@pytest.mark.parametrize("name", FITS)
@settings(max_examples=5)
@given(seed=st.integers(0, 2**32), exponent=st.integers(-60, 60))
def test_scaling_the_intensities_changes_no_relaxation_time(name, seed, exponent):
    count, method = FITS[name]
    signals = np.random.default_rng(seed).uniform(0.1, 1, (200, count)).astype("f4")
    plain, scaled = (next(iter(method(values).values())) for values in (signals, signals * 2.0**exponent))
    assert plain.any()
    assert scaled == pytest.approx(plain, rel=1e-4, abs=1e-6)


@given(
    st.text(max_size=40)
    | st.from_regex(r"([a-z]{2,4}-[A-Za-z0-9./\\-]{0,4}_){0,4}[A-Z.]{0,4}\.nii", fullmatch=True)
)
def test_no_name_leads_to_another_folder(text):
    if name := parse_name(text):
        assert not set(build_name(name.entities, name.suffix)) & set("/\\.\0")


@given(st.dictionaries(st.sampled_from(ENTITY_ORDER), LABELS), st.randoms())
def test_names_survive_any_order_of_entities(entities, random):
    pairs = [f"{key}-{label}" for key, label in entities.items()]
    random.shuffle(pairs)
    name = parse_name("_".join([*pairs, "VFA.nii.gz"]))
    assert (name.entities, name.suffix) == (entities, "VFA")
    assert parse_name(build_name(name.entities, name.suffix) + ".nii.gz") == name


@given(st.lists(st.tuples(st.booleans(), st.sampled_from([None, "1", "01", "2"])), min_size=4, max_size=4))
def test_the_nearest_sidecar_that_applies_wins(levels):
    with tempfile.TemporaryDirectory() as folder:
        root, expected = Path(folder), None
        (root / "sub-a/ses-b/anat").mkdir(parents=True)
        (root / "sub-a/ses-b/anat/sub-a_ses-b_run-1_VFA.nii").touch()
        starts = ("", "sub-a/sub-a_", "sub-a/ses-b/sub-a_ses-b_", "sub-a/ses-b/anat/sub-a_ses-b_")
        for depth, (start, (present, run)) in enumerate(zip(starts, levels)):
            if present:
                (root / f"{start}{f'run-{run}_' if run else ''}VFA.json").write_text(
                    f'{{"FlipAngle": {depth}}}'
                )
                expected = expected if run == "2" else depth
        dataset = Dataset(root)
        assert dataset.metadata(*dataset.images("a")).get("FlipAngle") == expected


@given(st.lists(st.floats(0.0005, 0.4), min_size=1, max_size=8))
def test_a_series_reads_the_same_in_seconds_and_in_milliseconds(seconds):
    assert units.in_seconds(seconds, units.GRADIENT_ECHO_TIME) == seconds
    written = [1000 * time for time in seconds] + [1.0]
    assert units.in_seconds(written, units.GRADIENT_ECHO_TIME) == pytest.approx([*seconds, 0.001])


@given(st.lists(st.floats(allow_nan=False), min_size=1, max_size=4))
def test_converted_times_are_always_possible(values):
    seconds = units.in_seconds(values, units.EXCITATION_TR)
    assert seconds is None or all(0 <= time <= units.EXCITATION_TR[1] for time in seconds)


@pytest.fixture(scope="module")
def every_collection(tmp_path_factory):
    scanner = Scanner(root := tmp_path_factory.mktemp("raw"), shape=(6, 6, 6))
    for source in (
        "vfa",
        "irt1",
        "mts",
        "mtr",
        "tb1afi",
        "tb1tfl",
        "tb1srge",
        "phasediff",
        "t1rho",
        "tb1dam",
    ):
        getattr(scanner, source)()
    scanner.mp2rage(unit1=True), scanner.ssfp(increments=(0, 180)), scanner.mpm((2, 2, 2)), scanner.mese(6)
    scanner.tb1epi(flips=(65, 90, 115)), scanner.megre((0.004, 0.01), phase=True), scanner.rb1cor(("PDw",))
    return root


SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.floats(0, 200) | st.text(max_size=5)


@settings(max_examples=150)
@given(data=st.data())
def test_any_sidecar_value_gives_a_job_or_a_message(every_collection, data):
    paths = sorted(every_collection.glob("sub-01/*/*.json"))
    originals, edits = {path: path.read_text() for path in paths}, {}
    suffixes = sorted({path.name.rpartition("_")[2] for path in paths})
    for suffix in data.draw(st.lists(st.sampled_from(suffixes), min_size=3, unique=True)):
        own = [path for path in paths if path.name.endswith(suffix)]
        used = sorted(json.loads(originals[own[0]])) or ["FlipAngle"]
        key = data.draw(st.sampled_from(used) | st.sampled_from([*TYPED, "IntendedFor"]))
        value = data.draw(SCALARS | st.lists(SCALARS, max_size=3) | st.just({"a": 1}))
        for path in own[: data.draw(st.sampled_from([1, None]))]:
            edits[path] = json.dumps(json.loads(originals[path]) | {key: value})
    for path, text in edits.items():
        path.write_text(text)
    try:
        plan = qmrifit.plan(every_collection, b1="TB1AFI", skip_bids_validation=True)
    finally:
        for path in edits:
            path.write_text(originals[path])
    assert plan.jobs or plan.problems
    assert all(problem.message.startswith("sub-01/") for problem in plan.problems)
    read = [[job.protocol, [item.metadata for item in job.inputs]] for job in plan.jobs]
    json.dumps(read, allow_nan=False, default=vars)


@pytest.mark.parametrize(
    "call",
    [
        lambda: fit.despot1(np.ones((4, 3)), [3, 20], 0.015),
        lambda: fit.despot1(np.ones((4, 2)), [3, 3], 0.015),
        lambda: fit.irt1(np.ones((4, 3)), [0.1, 0.5, 2]),
        lambda: fit.mese(np.ones((4, 6)), [0.01, 0.02, 0.03, 0.05, 0.08, 0.2]),
        lambda: fit.mp2rage(np.ones((4, 2)), *TIMING[:4], 14080),
        lambda: fit.megre(np.ones((4, 2)), [0.01, np.nan]),
        lambda: fit.mtr(np.ones(4), np.ones(3)),
    ],
)
def test_functions_on_arrays_refuse_what_they_cannot_fit(call):
    with pytest.raises(ValueError, match=r"\w+"):
        call()
