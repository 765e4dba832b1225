"""Every method. To add one, write its module and put its stage here, after those whose maps it needs."""

import re
from collections.abc import Mapping
from typing import Any

from qmrifit.errors import UsageError
from qmrifit.methods import brain, susceptibility
from qmrifit.methods.diffusion import dki, dti
from qmrifit.methods.fields import b0, rb1cor, tb1_vendor, tb1afi, tb1dam, tb1dream, tb1epi, tb1srge
from qmrifit.methods.mt import ihmt, mpm, mtr, qmt
from qmrifit.methods.t1 import despot1, hifi, irt1, look_locker, mp2rage
from qmrifit.methods.t2 import decay, despot2, mese, mwf
from qmrifit.toolkit.declaration import AUTO, Setting

STAGES = (
    b0.STAGE,
    tb1dam.STAGE,
    tb1afi.STAGE,
    *tb1_vendor.STAGES,
    tb1epi.STAGE,
    tb1srge.STAGE,
    *tb1dream.STAGES,
    rb1cor.STAGE,
    *hifi.STAGES,
    despot1.STAGE,
    irt1.STAGE,
    *look_locker.STAGES,
    mp2rage.STAGE,
    mpm.MTS_STAGE,
    mpm.MPM_STAGE,
    despot2.STAGE,
    mtr.STAGE,
    decay.MEGRE_STAGE,
    mese.STAGE,
    mwf.STAGE,
    decay.T1RHO_STAGE,
    *ihmt.STAGES,
    *qmt.STAGES,
    dti.STAGE,
    dki.STAGE,
    *brain.STAGES,
    *susceptibility.STAGES,
)
METHODS = {method.name: method for stage in STAGES for method in stage.methods}
# A ready TB1map is no method, but has a setting.
READY_B1 = Setting(
    "nominal",
    AUTO,
    "The value of a ready TB1map that means the nominal angle; auto tells a ratio from percent by its "
    "median.",
    old_auto=0,
)
SETTINGS = {name: method.settings for name, method in METHODS.items()} | {"TB1map": (READY_B1,)}


def resolve_method(name: str, known: Mapping[str, Any] = METHODS) -> str:
    def plain(text: str) -> str:
        return re.sub("[^a-z0-9]", "", text.lower())

    for method in known:
        if plain(method) == plain(name):
            return method
    raise UsageError(f"There is no method {name!r}. {_meant(name)}The methods are {', '.join(METHODS)}.")


def _meant(name: str) -> str:
    """For the suffix of a collection or a map that was given for a method, or a name that is mistyped."""
    from difflib import get_close_matches

    family = "mp2rage" if name.lower() == "unit1" else name.lower()
    stages = [stage for stage in STAGES if stage.family.lower() == family]
    usual = [stage for stage in stages if not stage.addition] or stages
    if fitting := [method for stage in usual for method in stage.names]:
        return f"{name} is a kind of scan; for that, use {' or '.join(dict.fromkeys(fitting))}. "
    words = {method.name: re.findall(r"\w+", method.writes.lower()) for method in METHODS.values()}
    writing = [method for method in METHODS if name.lower() in words[method]]
    if writing and name.lower().endswith(("map", "sat")):
        return f"{name} is a map; for that, use {' or '.join(writing)}. "
    close = get_close_matches(name.upper(), METHODS, n=1)
    return f"Did you mean {close[0]}? " if close else ""


def resolve_settings(given: Mapping[str, Mapping[str, Any]]) -> dict[str, dict[str, Any]]:
    """Each method's settings: its own over its parent's over the defaults."""
    chosen: dict[str, dict[str, Any]] = {}
    for written, values in given.items():
        name = resolve_method(written, SETTINGS)
        declared = {setting.name: setting for setting in SETTINGS[name]}
        for key, value in values.items():
            if (setting := declared.get(key.replace("-", "_").replace("ization", "isation"))) is None:
                raise UsageError(
                    f"--option {name}.{key}: no such setting. {name} has: {', '.join(declared) or 'none'}."
                )
            chosen.setdefault(name, {})[setting.name] = setting.check(value, name)
    return {
        name: {setting.name: setting.default for setting in settings}
        | chosen.get(METHODS[name].parent if name in METHODS else "", {})
        | chosen.get(name, {})
        for name, settings in SETTINGS.items()
    }
