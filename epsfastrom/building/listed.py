"""What the user's star lists say of the stars of a build: their ids and their colours."""

from dataclasses import replace

import numpy as np
from astropy.table import MaskedColumn

from epsfastrom._utils.arrays import Ints
from epsfastrom.building.identification import Start
from epsfastrom.building.inputs import Inputs, UserList
from epsfastrom.epsf.star_terms import FEWEST_STARS
from epsfastrom.finding.listed_colors import ListedColors
from epsfastrom.frames import same_star_radius
from epsfastrom.scene.colors import with_filter_colors
from epsfastrom.scene.neighbors import close_pairs, separations
from epsfastrom.scene.scene import Scene
from epsfastrom.scene.stars import Stars


def input_ids(inputs: Inputs, scene: Scene) -> MaskedColumn | None:
    """Give each star the id of its entry in the user's lists, if they have ids."""
    lists = {k: each for k, each in _placed(inputs, scene).items() if each.ids is not None}
    if not lists:
        return None
    index = _nearest_entries(lists, scene)
    ids = np.concatenate([entries.ids for entries in lists.values()])
    return MaskedColumn(ids[index], mask=index < 0)


def with_color_indices(start: Start, scene: Scene) -> Scene:
    """Give the stars the colours of the user's lists or, failing those, of the build's filters.

    The term of a prior is for the colours of another build, which only the user can give.
    """
    inputs = start.inputs
    required = start.options.required_colors
    has_filters = len(inputs.filters) > 1 and not required
    lists = _placed(inputs, scene)
    listed = {k: each.color for k, each in lists.items() if each.color is not None}
    if listed and (required or any(_suffice(each, has_filters) for each in listed.values())):
        return replace(scene, stars=_with_listed_colors(scene, lists, listed))
    if has_filters:
        return replace(scene, stars=with_filter_colors(scene.stars, inputs.filters))
    return scene


def _with_listed_colors(
    scene: Scene, lists: dict[int, UserList], listed: dict[int, ListedColors]
) -> Stars:
    """Give each star the first colour that is known for it, of the fullest list's kind."""
    name = max(listed.values(), key=lambda each: each.n_distinct).name
    entries = {}
    values = []
    for k, colors in listed.items():
        if colors.name == name:
            known = np.isfinite(colors.values)
            entries[k] = UserList(lists[k].x[known], lists[k].y[known], None)
            values.append(colors.values[known])
    # A star without an entry has the index -1, and so gets the NaN at the end.
    color = np.concatenate([*values, [np.nan]])[_nearest_entries(entries, scene)]
    return replace(scene.stars, color_index=color, color_err=0 * color, color_name=name)


def _suffice(colors: ListedColors, has_filters: bool) -> bool:
    """Tell whether a term could be fitted to these colours, and to no more stars by the filters."""
    n_known = np.count_nonzero(np.isfinite(colors.values))
    is_sparse = has_filters and n_known < len(colors.values) / 2
    return bool(colors.n_distinct > 1 and n_known >= FEWEST_STARS and not is_sparse)


def _placed(inputs: Inputs, scene: Scene) -> dict[int, UserList]:
    return {k: each for k, each in enumerate(inputs.lists) if k in scene.exposures}


def _nearest_entries(lists: dict[int, UserList], scene: Scene) -> Ints:
    """Give each star its nearest entry in the first list that has it, or -1.

    The entries are numbered through all the lists.
    """
    n = len(scene.stars)
    index = np.full(n, -1)
    n_before = 0
    for k, entries in lists.items():
        x, y, *_ = scene.predict(k)
        x = np.append(x, entries.x)
        y = np.append(y, entries.y)
        radius = max(scene.psfs[k].farthest_move, same_star_radius(scene.psfs[k].fwhm))
        reach = np.append(np.where(index < 0, radius, -1), [-1] * len(entries.x))
        star, entry = close_pairs(x, y, reach)
        order = np.argsort(-separations(x, y, star, entry), kind="stable")
        order = order[entry[order] >= n]
        index[star[order]] = n_before + entry[order] - n
        n_before += len(entries.x)
    return index
