"""A description of the package's public interface, as plain data.

To record a release, run this file with that release installed: ``python interface.py FOLDER``.
Copy its README and the pages with examples to ``FOLDER/manual``, with ``.txt`` added to each name.
"""

import argparse
import dataclasses
import enum
import importlib
import inspect
import json
import pkgutil
import sys
import tempfile
import warnings
from pathlib import Path

from astropy.table import Table

import epsfastrom
from epsfastrom import cli, datasets, io

PACKAGES = [
    "epsfastrom",
    *(f"epsfastrom.{p}" for p in ("io", "diagnostics", "motions", "datasets")),
]
# Users get these from a result and never make one. The API page shows only these members.
PARTS = {
    "epsfastrom.frames.FrameTransform": (
        "__call__ inverse jacobian degree scale rotation flipped flux_scale"
    ),
    "epsfastrom.diagnostics.pixel_phase.PixelPhaseError": (
        "amplitude uncertainty field_amplitude field_uncertainty scatter region_error "
        "region_uncertainty region_scatter region_coefficients constrained n_stars"
    ),
    "epsfastrom.building.Completeness": "stars table",
}
SPECIAL_METHODS = ("__call__", "__len__", "__iter__", "__getitem__", "_repr_html_")


def resolve(path):
    """What ``from module import name`` gives."""
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def parameters(function):
    """Each parameter as "kind name" or "kind name=default"."""
    return [
        f"{p.kind.name.lower()} {p.name}" + ("" if p.default is p.empty else f"={p.default!r}")
        for p in inspect.signature(function).parameters.values()
    ]


def member(cls, name):
    """A method's parameters, "attribute" for what is only read, or None if it is not there."""
    if not hasattr(cls, name):
        return "attribute" if name in getattr(cls, "__dataclass_fields__", ()) else None
    value = getattr(cls, name)
    return (
        parameters(value) if inspect.isroutine(value) or name in ("read", "write") else "attribute"
    )


def _own_members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("epsfastrom")]
    names = {name for base in ours for name in vars(base)}
    names |= set(getattr(cls, "__dataclass_fields__", ()))
    return sorted(name for name in names if name in SPECIAL_METHODS or not name.startswith("_"))


def _describe(path, packages):
    thing, name = resolve(path), path.rpartition(".")[2]
    homes = {p.__name__ for p in packages if name in getattr(p, "__all__", ())}
    entry = {"modules": sorted(homes | {thing.__module__})}
    if not inspect.isclass(thing):
        return entry | {"parameters": parameters(thing)}
    entry["bases"] = [
        base.__name__
        for base in thing.__mro__[1:-1]
        if not base.__module__.startswith("epsfastrom")
    ]
    if issubclass(thing, enum.Enum):
        return entry | {"values": {key: flag.value for key, flag in thing.__members__.items()}}
    fields = [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
    is_made_by_users = path not in PARTS and not any(name.startswith("_") for name in fields)
    if is_made_by_users and not issubclass(thing, Exception):
        entry |= {"parameters": parameters(thing), "fields": fields}
    names = PARTS.get(path, "").split() or _own_members(thing)
    return entry | {"members": {name: member(thing, name) for name in names}}


def names():
    """Every public function and class, under the first path that the API page gives it."""
    found = pkgutil.walk_packages(epsfastrom.__path__, "epsfastrom.")
    packages = [epsfastrom, *(importlib.import_module(m.name) for m in found if m.ispkg)]
    paths = {}
    for package in PACKAGES:
        for name in importlib.import_module(package).__all__:
            paths.setdefault(name, f"{package}.{name}")
    return {path: _describe(path, packages) for path in [*paths.values(), *PARTS]}


def docstring(path):
    """The docstring of "module.name" or of "module.name:member"."""
    owner, _, name = path.partition(":")
    thing = getattr(resolve(owner), name, None) if name else resolve(owner)
    # The default of a field would give the docstring of its type.
    return "" if isinstance(thing, int) else inspect.cleandoc(thing.__doc__ or "")


def _docstrings_with_examples(described):
    members = [
        f"{path}:{name}" for path in described for name in described[path].get("members", ())
    ]
    return {path: docstring(path) for path in [*described, *members] if ">>>" in docstring(path)}


def commands():
    """The options of each subcommand, under each spelling. The key "" is the command itself."""
    top = cli.make_parser()
    (chooser,) = [a for a in top._actions if isinstance(a, argparse._SubParsersAction)]
    return {
        name: {
            spelling: {
                "nargs": action.nargs,
                "required": action.required,
                "default": repr(action.default),
                "choices": action.choices and list(action.choices),
                "type": {int: "int", float: "float"}.get(action.type),
            }
            for action in parser._actions
            if action is not chooser
            for spelling in action.option_strings or [action.metavar]
        }
        for name, parser in ({"": top} | chooser.choices).items()
    }


def _contents(thing):
    """What a program can look up in a table or a dict."""
    if isinstance(thing, dict):
        return {"keys": list(thing)}
    columns = {
        name: f"{column.dtype.kind.replace('u', 'i')}{column.ndim} {column.unit or ''}".strip()
        for name, column in thing.columns.items()
    }
    return {"class": type(thing).__name__, "columns": columns, "keys": list(thing.meta)}


def products(folder):
    """The columns and keys of what the public functions return."""
    camera = {"shape": (150, 150), "dithers": "2x2", "cosmic_rays": 0}
    sim = datasets.simulate_exposures(n_stars=70, n_faint=0, **camera)
    bent = datasets.simulate_exposures(stars=sim.stars, distortion=1.0, **camera)
    paths = sim.write(folder, wcs=True, mjd=58849.0)
    later = sim.write(folder, prefix="later", wcs=True, mjd=59579.5)
    builder = epsfastrom.IterativeEPSFBuilder(maxiters=2)
    ra, dec = sim.wcs().pixel_to_world_values(sim.stars["x"], sim.stars["y"])
    with warnings.catch_warnings(action="ignore", category=epsfastrom.EPSFWarning):
        result = builder(paths, filters=["V", "V", "I", "I"])
        epochs = [epsfastrom.measure_exposures(result.epsf, files) for files in (paths, later)]
        fit = epsfastrom.StarFitter(result.epsf)(paths[0])
        distorted = epsfastrom.StarFitter(result.epsf)(bent.write(folder, prefix="b", wcs=True)[0])
        motions = epsfastrom.proper_motions(epochs)
        solution = epsfastrom.tie_to_reference(epochs[0], Table({"ra": ra, "dec": dec}))
        trials = epsfastrom.measure_completeness(result, paths, 10)
    io.write_stars(fit, folder / "fit.ecsv")
    plan = epsfastrom.plan_dithers(4, pixel_scales=[0.1], lines=2)
    things = {
        "fit": fit,
        "fit with distortion": distorted,
        "result.settings": result.settings,
        "result.epsf.meta": result.epsf.meta,
        "proper_motions": motions,
        "plan_dithers": plan,
        "score_dithers": epsfastrom.score_dithers(plan),
        "read_exposure.meta": dict(epsfastrom.read_exposure(paths[0]).meta),
        "read_stars": io.read_stars(folder / "fit.ecsv"),
        "completeness.stars": trials.stars,
        "completeness.table": trials.table(),
    }
    owners = {"result": result, "measured": epochs[0], "solution": solution, "simulation": sim}
    for owner, thing in owners.items():
        for name in dir(thing):
            if not name.startswith("_") and isinstance(getattr(thing, name), Table):
                things[f"{owner}.{name}"] = getattr(thing, name)
    return {name: _contents(thing) for name, thing in things.items()}


if __name__ == "__main__":
    from epsfastrom.reading.fits_image.overrides import Overrides

    with tempfile.TemporaryDirectory() as scratch:
        record = {"names": names(), "commands": commands(), "products": products(Path(scratch))}
    record["docstrings"] = _docstrings_with_examples(record["names"])
    record["overrides"] = [field.name for field in dataclasses.fields(Overrides)]
    for part, content in record.items():
        Path(sys.argv[1], f"{part}.json").write_text(json.dumps(content, indent=1) + "\n")
