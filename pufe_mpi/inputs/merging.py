"""What a structure file or ASE's atoms say, as keys of the input, which has the last word."""

import numpy as np

from pufe_mpi.errors import InputError
from pufe_mpi.inputs.schema import Table, read_tables
from pufe_mpi.structures.atoms import fewest_components
from pufe_mpi.structures.contents import Contents, warn


def merged(
    sections: dict[str, Table], contents: Contents, origin: str
) -> tuple[dict[str, Table], dict[str, str]]:
    """`sections` with the keys of `contents`, and a line for the log on each that [model] took."""
    given = {f"{section}.{key}" for section, table in sections.items() for key in table}
    given |= {section for section, table in sections.items() if table}
    if "model.magnetization" in given:  # it brings starting moments
        given.add("structure.magmoms")
    for key, refusal in contents.obstacles.items():
        if key not in given:
            raise InputError(refusal)
    if contents.frames > 1:
        warn(f"{origin} holds {contents.frames} structures; the last is used")
    for key, doubt in contents.doubts.items():
        if key not in given:
            warn(f"{origin}: {doubt}")
    if unused := {name: key for name, key in contents.unused.items() if key not in given}:
        keys = ", ".join(dict.fromkeys(filter(None, unused.values())))
        cure = f"; the defaults hold unless the input gives {keys}" if keys else ""
        warn(f"{origin}: not used: {', '.join(unused)}{cure}")

    typed = {
        key: value for key, value in sections["structure"].items() if key not in ("file", "units")
    }
    found = read_tables({"structure": contents.structure, "model": contents.model})
    copies = int(np.prod(typed.get("repeat", 1)))
    if "magnetization" in found["model"]:
        found["model"]["magnetization"] *= copies
    if charge := found["model"].pop("charge", 0) * copies:
        found["model"]["charge"] = charge
        if sections["model"].get("charge", charge) != charge:
            warn(
                f"model.charge = {sections['model']['charge']:g} replaces the charge {charge:g} "
                f"of {origin}"
            )
        elif charge % 1 and "model.charge" not in given:
            warn(
                f"{origin}: the charge, {charge:g}, is not a whole number; "
                "give model.charge to choose another"
            )
    model = found["model"] | sections["model"]
    structure = found["structure"]
    if not contents.noncollinear:
        structure = fewest_components(structure, model.get("spin_orbit", False))
    if isinstance(typed.get("masses"), dict) and "masses" in structure:
        pairs = zip(structure["symbols"], structure["masses"], strict=True)
        structure["masses"] = np.array(
            [typed["masses"].get(symbol, mass) for symbol, mass in pairs]
        )
        if typed["masses"].keys() <= set(structure["symbols"]):
            del typed["masses"]
    taken = {key: value for key, value in found["model"].items() if key not in sections["model"]}
    implied = {f"model.{key}": f"{_shown(value)}, from {origin}" for key, value in taken.items()}
    return sections | {"structure": structure | typed, "model": model}, implied


def _shown(value: object) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_shown(entry)}" for key, entry in value.items()) + " }"
    if isinstance(value, str):
        return f'"{value}"'
    return f"{value:g}" if isinstance(value, float) else str(value).lower()
