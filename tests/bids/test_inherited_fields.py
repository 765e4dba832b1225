"""Maps inherit every constant acquisition parameter, and nothing personal."""

import json

from helpers import edit_sidecar, fit, sidecar

ACQUISITION = {
    "ContrastBolusIngredient": "GADOLINIUM",
    "MatrixCoilMode": "SENSE",
    "NumberReceiveCoilActiveElements": 32,
    "PatientPosition": "HFS",
    "ProtocolName": "vfa_3d",
    "ShimSetting": [1, -20, 300.5],
    "TablePosition": [0, 0, -12],
    "RefLinesPE": 24,
    "AFieldOfTomorrow": "elliptical",
}
PERSONAL = (
    *("PatientName", "PatientID", "patient_birth_date", "PATIENTNAME", "PatientWeight", "SubjectID", "Age"),
    *("AcquisitionDateTime", "AcquisitionTime", "StudyDescription", "SeriesInstanceUID", "AccessionNumber"),
    *("OperatorsName", "ReferringPhysicianName", "DeviceSerialNumber", "StationName", "InstitutionAddress"),
    *("ImageComments", "ProcedureStepDescription", "Notes", "00100010", "(0010,0010)"),
    *("Surname", "ExamNumber", "Hospital", "scandate", "seriesuid", "Handedness", "StudyProtocolName"),
)
DUMPS = {
    "global": {"const": {"Rows": "private"}},
    "Header": {"Rows": "private"},
    "dcmmeta_shape": ["private"],
    "WipMemBlock": "private",
    "Phoenix": "private " * 100,
    "ConversionSoftware": "private",
    "Description": "private",
    "BasedOn": ["private"],
    "When": "private 2021-03-04T10:11:12",
    "Day": "private 4.3.2021",
    "Clock": ["private 10:11:12"],
    "Frame": "private 1.3.12.2.1107.5.2.43",
    "Origin": "/home/private/scan",
    "Ask": "private@example.org",
}


def test_what_is_inherited(small, raw, out):
    for number, path in enumerate(small.vfa().files):
        edit_sidecar(path, **ACQUISITION, **dict.fromkeys(PERSONAL, "private"), **DUMPS, SAR=0.1 + number)
    fit(raw, out)
    fields = sidecar(out, "T1map")
    assert {key: fields.get(key) for key in ACQUISITION} == ACQUISITION
    assert "SAR" not in fields
    assert not [path for path in out.rglob("*.json") if "private" in json.dumps(path.read_text())]
