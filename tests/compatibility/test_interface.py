"""Every public name, signature, column and option of each release is still there."""

import importlib
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from epsfastrom import read_exposure

RELEASES = sorted(path.parent.name for path in Path(__file__).parent.glob("*/names.json"))
NAMES, COMMANDS, PRODUCTS, OVERRIDES = (
    {r: json.loads((Path(__file__).with_name(r) / f"{part}.json").read_text()) for r in RELEASES}
    for part in ("names", "commands", "products", "overrides")
)


def cases(part):
    """Each release with each of its entries."""
    return [(release, key) for release in RELEASES for key in part[release]]


def breaks(old, new):
    """The ways in which a call that suits the old parameters could fail or change its meaning."""
    if not isinstance(old, list) or not isinstance(new, list):
        return [] if old == new else [f"{old} became {new}"]
    old, new = (
        [(*p.partition("=")[0].split(), p.partition("=")[2]) for p in s] for s in (old, new)
    )
    by_name = {name: (kind, default) for kind, name, default in new}
    found = []
    for place, (kind, name, default) in enumerate(old):
        if kind.startswith("var"):
            found += [f"{name} is gone"] * all(other != kind for other, *_ in new)
        elif name not in by_name:
            found.append(f"{name} is gone")
        elif by_name[name][0] not in (kind, "positional_or_keyword"):
            found.append(f"{name} became {by_name[name][0]}")
        elif kind != "keyword_only" and [n for _, n, _ in new].index(name) != place:
            found.append(f"{name} has moved")
        elif default and by_name[name][1] != default:
            found.append(f"{name} has another default")
    known = {name for _, name, _ in old}
    required = [name for kind, name, default in new if not (default or kind.startswith("var"))]
    return found + [f"{name} is new and required" for name in required if name not in known]


@pytest.mark.parametrize(
    ("function", "is_compatible"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a=0, b=1, d=4, c=2, *, e=5, **more: 0, True),
        (lambda a, b=1: 0, False),
        (lambda a, b=1, **c: 0, False),
        (lambda a, b=2, *, c=2: 0, False),
        (lambda a, b, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, /, b=1, *, c=2: 0, False),
        (lambda a, d=0, b=1, *, c=2: 0, False),
        (lambda z, b=1, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
    ],
)
def test_the_comparison_tells_additions_from_breaks(interface, function, is_compatible):
    old = interface.parameters(lambda a, b=1, *, c=2: 0)
    assert (breaks(old, interface.parameters(function)) == []) == is_compatible


@pytest.mark.parametrize(("release", "path"), cases(NAMES))
def test_name(interface, release, path):
    old = NAMES[release][path]
    thing = interface.resolve(path)
    name = path.rpartition(".")[2]
    for module in old["modules"]:
        assert interface.resolve(f"{module}.{name}") is thing
        if module in interface.PACKAGES:
            assert name in importlib.import_module(module).__all__
    if "parameters" in old:
        assert breaks(old["parameters"], interface.parameters(thing)) == []
    for member, was in old.get("members", {}).items():
        assert breaks(was, interface.member(thing, member)) == [], member
    assert set(old.get("fields", ())) <= set(getattr(thing, "__dataclass_fields__", ()))
    # The standard library rearranges the bases of its enumerations.
    bases = {base.__name__ for base in getattr(thing, "__mro__", ())} | {"ReprEnum"}
    assert set(old.get("bases", ())) <= bases
    for flag, value in old.get("values", {}).items():
        assert thing[flag] == value


def test_a_bare_import_reaches_the_subpackages():
    code = "import epsfastrom as e; e.io.read_stars, e.motions.SkySolution, e.diagnostics.plot_epsf"
    subprocess.run([sys.executable, "-c", f"{code}, e.__version__"], check=True)


@pytest.mark.filterwarnings("ignore::epsfastrom.EPSFWarning")
@pytest.mark.parametrize("release", RELEASES)
def test_read_exposure_takes_its_overrides(release, tmp_path):
    data = np.random.default_rng(0).normal(100, 10, (40, 40))
    fits.writeto(tmp_path / "a.fits", data)
    image = read_exposure(tmp_path / "a.fits", **dict.fromkeys(OVERRIDES[release]))
    np.testing.assert_array_equal(image.data, data)


@pytest.mark.parametrize(("release", "command"), cases(COMMANDS))
def test_options(interface, release, command):
    old = COMMANDS[release][command]
    new = interface.commands()[command]
    for spelling, was in old.items():
        now = new[spelling]
        assert (now["nargs"], now["default"]) == (was["nargs"], was["default"]), spelling
        assert now["required"] <= was["required"], spelling
        assert now["type"] in (was["type"], None) or was["type"] == "int", spelling
        assert now["choices"] is None or set(was["choices"]) <= set(now["choices"]), spelling
    assert [option for option in new if new[option]["required"] and option not in old] == []


@pytest.fixture(scope="module")
def products(interface, tmp_path_factory):
    return interface.products(tmp_path_factory.mktemp("products"))


@pytest.mark.parametrize("release", RELEASES)
def test_columns_and_keys(products, release):
    """Keys may be added anywhere, and columns after the old ones."""
    for name, old in PRODUCTS[release].items():
        new = products[name]
        assert [key for key in old["keys"] if key not in new["keys"]] == [], name
        assert new.get("class") == old.get("class"), name
        columns = list(old.get("columns", {}).items())
        assert list(new.get("columns", {}).items())[: len(columns)] == columns, name
