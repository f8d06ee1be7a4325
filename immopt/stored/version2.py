"""The migration of pickles of version 2, in which a fit's solution held the fields of its problem."""

import math
from typing import Any


def solution(old: dict[str, Any]) -> dict[str, Any]:
    """The stored form of version 3."""
    fields = {name: value for name, value in old.items() if name not in ("model", "jac")}
    gamma, absolute = fields.pop("gamma"), fields.pop("absolute_sigma")
    kind = "poisson" if fields.pop("poisson", False) else "sigma_t" if old.get("sigma_t") is not None else "normal"
    settings = {"absolute": absolute}
    fields["setup"] = {
        "unknowns": {name: fields.pop(name) for name in ("names", "free", "lower", "upper")} | {"start": old["params"]},
        "noise": ("huber", settings | {"gamma": gamma}) if gamma < math.inf else (kind, settings),
        "options": (fields.pop("tol"), fields.pop("maxeval")),
        "y": (fields.pop("y_unit", None), fields.pop("y_shape", ())),
        "functions": fields.pop("stored_model", {}),
    }
    return fields
