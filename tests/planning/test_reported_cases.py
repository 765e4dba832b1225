"""Small datasets rebuilt from public bug reports, against the maps of their phantom."""

import nibabel as nib
import numpy as np
import pytest
from helpers import DATA, fit, needs_data, refusal

from qmrifit.bids.validation import invalid_names

pytestmark = needs_data
CASES = DATA / "cases"
PAIRS = {"set": ["MP2RAGE.InversionTime=[0.75,2.6]", "MP2RAGE.FlipAngle=[4,5]"]}


def ratios(out, name):
    """Fitted over true, in the phantom's core."""
    (path,) = out.glob(f"sub-01/*/sub-01_{name}.nii.gz")
    fitted, truth, core = (
        nib.load(file).get_fdata()
        for file in (path, CASES / f"truth_{name.rpartition('_')[2]}.nii.gz", CASES / "truth_core.nii.gz")
    )
    where = (core > 0) & (fitted != 0)
    assert where.sum() > 0.99 * np.count_nonzero(core)
    return fitted[where] / truth[where]


@pytest.mark.parametrize(
    ("case", "name", "expected", "warning"),
    [
        ("philips_scaling_of_old_converters", "T1map", 1, ""),
        ("b1_map_from_another_transmit_voltage", "T1map", 1, "TxRefAmp"),
        ("one_inversion_with_another_echo_time", "T1map", 1, "inv-6"),
        ("clipped_at_12_bits", "T2starmap", 1, "clipped at 4095"),
        ("inversion_prepared_image_among_vfa", "T1map", 1, "flip-4"),
        ("tb1tfl_map_under_another_label", "T1map", 1, ""),
        ("mp2rage_readout_tr_in_repetition_time", "T1map", 1, "a guess"),
        ("mp2rage_partial_fourier_by_direction", "T1map", 1, ""),
        ("variable_tr_in_milliseconds", "T1map", 1, "milliseconds"),
        ("field_map_magnitudes_numbered_backwards", "fieldmap", 1, ""),
        ("unit1_with_one_inversion", "T1map", 1, ""),
        ("member_without_orientation", "T1map", 1, "no orientation"),
        ("b1_map_in_microns", "T1map", 1, ""),
        ("before_and_after_contrast", "T1map", 1, ""),
        ("before_and_after_contrast", "ce-gad_T1map", 0.7, ""),
        ("afi_with_echo_entities", "T1map", 1, ""),
        ("multi_echo_t2starw_beside_a_collection", "T1map", 1, "T2starw"),
    ],
)
def test_case_is_fitted(out, case, name, expected, warning):
    result = fit(CASES / case, out, skip_bids_validation=True, **PAIRS if case.startswith("unit1") else {})
    assert np.percentile(ratios(out, name), [1, 99]) == pytest.approx([expected] * 2, rel=0.01)
    said = " ".join(text for text in result.warnings if "uncorrected" not in text)
    assert warning in said
    assert bool(said) == bool(warning)


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ("b1_map_in_absolute_units", "TB1map.nominal"),
        ("series_number_as_run", "they differ only in run-"),
        ("afi_in_one_file_names_the_cure", "--set TB1AFI.RepetitionTimeExcitation=["),
    ],
)
def test_case_is_refused(out, case, cause):
    assert cause in refusal(CASES / case, out)


def test_the_denoised_uniform_image_is_warned_of(out):
    result = fit(CASES / "denoised_uniform_image_named_in_its_sidecar", out)
    assert any("denoised" in text for text in result.warnings)


def test_the_maps_have_valid_names(out):
    result = fit(CASES / "entities_that_maps_may_not_have", out)
    paths = [path.relative_to(out).as_posix() for path in result.written]
    assert len(paths) >= 8
    assert invalid_names([path for path in paths if "desc-" not in path and "Angle" not in path]) == []
