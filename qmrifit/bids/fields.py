"""The sidecar fields that qmrifit knows, their types and their spellings."""

import math
import re
from typing import Any

NUMBERS = (
    *("FlipAngle", "EchoTime", "EchoTime1", "EchoTime2", "InversionTime", "RepetitionTime", "MixingTime"),
    *("RepetitionTimeExcitation", "RepetitionTimePreparation", "SpinLockTime", "SpinLockFrequency"),
    *("SpoilingRFPhaseIncrement", "SpoilingGradientMoment", "SpoilingGradientDuration", "EchoSpacing"),
    *("SlicePartialFourier", "PartialFourier", "TotalReadoutTime", "EffectiveEchoSpacing", "DwellTime"),
    *("MagneticFieldStrength", "ImagingFrequency", "PixelBandwidth", "SliceThickness", "TxRefAmp"),
    *("MTOffsetFrequency", "MTPulseBandwidth", "MTNumberOfPulses", "MTPulseDuration"),
    *("ParallelReductionFactorInPlane", "ParallelReductionFactorOutOfPlane", "MultibandAccelerationFactor"),
    *("NumberOfAverages", "EchoTrainLength", "PhaseResolution", "PercentSampling", "SpacingBetweenSlices"),
    *("PartialFourierPE", "MTPulseB1rms", "ReceiveGain", "AcquisitionDuration"),
)
BOOLEANS = (
    "MTState",
    "SpoilingState",
    "NonlinearGradientCorrection",
    "LookLocker",
    "NegativeContrast",
    "WaterSuppression",
)
TEXTS = (
    *("Manufacturer", "ManufacturersModelName", "SoftwareVersions", "InstitutionName", "ReceiveCoilName"),
    *("ReceiveCoilActiveElements", "TransmitCoilName", "MRTransmitCoilSequence", "CoilCombinationMethod"),
    *("PulseSequenceType", "PulseSequenceDetails", "SequenceName", "ScanningSequence", "SequenceVariant"),
    *("ScanOptions", "MRAcquisitionType", "SpoilingType", "MTPulseShape", "PhaseEncodingDirection"),
    *("ParallelAcquisitionTechnique", "PartialFourierDirection", "BodyPart", "PulseSequenceName"),
    *("ContrastBolusIngredient", "MatrixCoilMode", "GradientSetType", "B0ShimmingTechnique"),
    *("B1ShimmingTechnique", "WaterSuppressionTechnique", "SliceEncodingDirection"),
)
# The fields whose type is known. They are what the group level compares between participants.
TYPED = (*NUMBERS, *BOOLEANS, *TEXTS, "NumberShots")
PHILIPS_SCALING = (
    *("PhilipsScaleSlope", "PhilipsRescaleSlope", "PhilipsRescaleIntercept", "PhilipsRWVSlope"),
    *("UsePhilipsFloatNotDisplayScaling", "ConversionSoftwareVersion"),
)
_OTHERS = (
    *("IntendedFor", "Units", "ImageType", "ImageTypeText", "SeriesDescription", "ProtocolName"),
    *("ImageComments", "EstimationSoftwareName", "B0FieldIdentifier", "B0FieldSource", "MultipartID"),
)
_KEYS = {key.lower(): key for key in (*TYPED, *PHILIPS_SCALING, *_OTHERS)} | {
    "repetitiontimepreperation": "RepetitionTimePreparation",
    "repititiontime": "RepetitionTime",
    "manufacturermodelname": "ManufacturersModelName",
}
# The entity that counts the values of a field.
ENTITY_OF = {
    "FlipAngle": "flip",
    "EchoTime": "echo",
    "InversionTime": "inv",
    "SpinLockTime": "tsl",
    "SpoilingRFPhaseIncrement": "rfphase",
}
_DECIMAL = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")


def current_key(key: str) -> str | None:
    """The standard spelling of a field, or None if qmrifit does not know it."""
    return _KEYS.get(re.sub(r"[\s_]", "", key).lower())


def as_number(value: Any) -> float | None:
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    if isinstance(value, str) and _DECIMAL.fullmatch(value.strip()):
        value = float(value)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None
    return float(value) if abs(value) < 1e300 and math.isfinite(value) else None


def as_boolean(value: Any) -> bool | None:
    if isinstance(value, list) and len(value) == 1:
        value = value[0]
    words = {"true": True, "on": True, "yes": True, "1": True, "1.0": True}
    words |= {"false": False, "off": False, "no": False, "0": False, "0.0": False}
    return words.get(str(value).strip().lower())


def as_text(value: Any) -> str:
    if isinstance(value, list):
        return "_".join(as_text(item) for item in value)
    return "" if value is None else str(value).strip()


def typed(key: str, value: Any) -> Any:
    """An inherited field in the type that the standard gives it, or None if it cannot be."""
    if key in BOOLEANS:
        return as_boolean(value)
    if key in TEXTS:
        return as_text(value) or None
    if key == "NumberShots" and isinstance(value, str) and "," in value:
        # Only in brackets: "36,5" may have a decimal comma.
        value = value.strip()[1:-1].split(",") if re.fullmatch(r"\s*\[.*\]\s*", value) else None
    if key == "NumberShots" and isinstance(value, list) and len(value) == 2:
        pair = [as_number(item) for item in value]
        return None if None in pair else pair
    return as_number(value)
