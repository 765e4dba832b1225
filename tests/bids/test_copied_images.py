"""One series under two names is noticed, also by a fit that has no residual."""

import shutil

import pytest
from helpers import fit, sidecar


@pytest.mark.parametrize(("sequence", "suffix"), [("vfa", "T1map"), ("mtr", "MTRmap")])
def test_a_copied_image_draws_a_warning(scanner, raw, out, sequence, suffix):
    first, second = getattr(scanner, sequence)().files
    fit(raw, out)
    assert "same values" not in " ".join(sidecar(out, suffix)["Warnings"])
    shutil.copy(first, second)
    fit(raw, out)
    assert "hold the same values" in " ".join(sidecar(out, suffix)["Warnings"])
