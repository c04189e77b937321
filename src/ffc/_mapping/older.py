"""Prepared references of formats 3 to 5, in today's form."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._runtime import messages as logg
from .._runtime.threads import Work
from .reference import Prepared, fit_reference

Stored = Mapping[str, Any]

_LAST_OLDER = 5
_KINDS = {
    "log-scale values": "log values",
    "raw counts": "counts",
    "unlogged values": "normalised counts",
}


def upgraded(model: Stored, version: int) -> Stored:
    """Give a stored model the names of today's fields."""
    if version > _LAST_OLDER:
        return model
    today = {**model, "reference": _reference(model["reference"])}
    today["axes_summary"] = model.get("bearings")
    if "gene_names" in model:
        today["gene_names"] = _names(model["gene_names"])
    if "projection" in model:
        today["projection"] = _projection(model["projection"])
    return today


def refitted(prepared: Prepared, stored: Stored, work: Work) -> Prepared:
    """Fit our classifiers. Formats 3 and 4 hold others, but also the labels that ours need."""
    if prepared.projection is not None:
        logg.warning(
            "This reference was prepared by an earlier release, and holds no markers. Preparing it "
            "again with ffc.tl.reference gives better labels, above all for another lab's cells."
        )
    voters = stored["voters"]
    labellings = [np.asarray(voters[str(number)]["labels"]) for number in range(len(voters))]
    old = prepared.reference
    return prepared._replace(reference=fit_reference(old.points, labellings, None, old.paper, work))


def _names(stored: Stored) -> Stored:
    return {**stored, "var_names": stored["names"]}


def _reference(stored: Stored) -> Stored:
    classifiers = stored.get("classifiers", {}).items()
    today = {**stored, "classifiers": {n: {**own, "discriminant": own} for n, own in classifiers}}
    if "genes" in stored:
        genes = stored["genes"]
        values = {**genes, "shape": (len(genes["cells"]), len(genes["markers"]))}
        today["genes"] = {**genes, "values": values}
    return today


def _projection(stored: Stored) -> Stored:
    old = stored["recipe"]
    kind = _KINDS.get(str(old["kind"]), old["kind"])
    recipe = {**old, "genes": _names(old), "kind": kind}
    library = old if old["exact"] else old.get("library")
    if library is None:
        return {**stored, "recipe": recipe}
    recipe["library"] = {**library, "genes": _names(library)}

    # Logarithms were in the reference's base, and now are natural until they are scaled.
    unit = float(old["log_unit"])
    plain = {"mean": 0.0, "std": 1.0, "low": -np.inf, "high": np.inf}
    scaling = old.get("scaling", plain)
    recipe["scaling"] = {**scaling, "mean": scaling["mean"] * unit, "std": scaling["std"] * unit}
    powers = {"mean": 1, "slopes": 1, "noise": 2}
    factors = {name: stored["factors"][name] * unit**power for name, power in powers.items()}
    return {**stored, "recipe": recipe, "factors": factors}
