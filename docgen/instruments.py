"""The table of instruments, from each driver's `MODELS` and from the paragraphs of its docstring.

    Caution: What a user must know to avoid a wrong number.
    Evidence for thermo-49* (capture, manual): What the driver is proven against.

The first paragraph of evidence that fits a model counts. One without "for" fits every model.
"""

import re
from collections import defaultdict
from fnmatch import fnmatch
from types import ModuleType

from kerbwatch.config.station import Model
from kerbwatch.drivers.catalogue import DRIVER_MODULES
from kerbwatch.model.pollutants import split_unit

_EVIDENCE = re.compile(r"Evidence(?: for (\S+))? \((.+?)\): ")
_TCP_PORT = re.compile(r"TCP (?:port )?(\d+)")


def table_of_models() -> str:
    """Models that agree in every column share a row."""
    rows = defaultdict(list)
    for module in DRIVER_MODULES:
        for model in module.MODELS:
            rows[_cells(module, model)].append(f"`{model.name}`")
    lines = [" | ".join([" ".join(names), *cells]) for cells, names in rows.items()]
    return "\n".join(["Model | Gives | Defaults | Evidence | Driver", "---|" * 4 + "---", *lines])


def cautions() -> str:
    paragraphs = [one for module in DRIVER_MODULES for one in _paragraphs(module)]
    texts = [one.removeprefix("Caution: ") for one in paragraphs if one.startswith("Caution: ")]
    return "\n".join(f"- {text}" for text in texts)


def driver_names() -> dict[str, str]:
    """Return the short name of each model's driver, by the model's name."""
    return {
        model.name: module.__name__.rpartition(".")[2]
        for module in DRIVER_MODULES
        for model in module.MODELS
    }


def _cells(module: ModuleType, model: Model) -> tuple[str, ...]:
    gives = " ".join(split_unit(name)[0] for name in model.quantities) or "configured"
    tcp_port = _TCP_PORT.search(" ".join(_paragraphs(module)))
    defaults = [
        f"{model.line.baud} {model.line.framing}" if model.line else "",
        f"TCP {tcp_port[1]}" if tcp_port else "",
        model.interval,
    ]
    if "pn_sizer" in model.quantities:
        gives, defaults = "sizes", [model.interval]  # the serial settings are its counter's
    return (
        f"{gives}; valves" if model.has_valves else gives,
        ", ".join(filter(None, defaults)),
        _evidence(module, model),
        module.__name__.removeprefix("kerbwatch.drivers."),
    )


def _evidence(module: ModuleType, model: Model) -> str:
    for found in filter(None, map(_EVIDENCE.match, _paragraphs(module))):
        if fnmatch(model.name, found[1] or "*"):
            return found[2]
    if model.name.startswith("generic-"):
        return "none"  # it rests on the user's own description
    raise ValueError(f"the docstring of {module.__name__} states no evidence for {model.name}")


def _paragraphs(module: ModuleType) -> list[str]:
    return [" ".join(paragraph.split()) for paragraph in (module.__doc__ or "").split("\n\n")]
