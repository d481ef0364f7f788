"""What the user's star lists say of the stars of a build: their ids and their colours."""

from dataclasses import replace

import numpy as np
from astropy.table import MaskedColumn

from epsfastrom._utils.arrays import Ints
from epsfastrom.building.identification import Start
from epsfastrom.building.inputs import Inputs, UserList
from epsfastrom.frames import same_star_radius
from epsfastrom.model.terms import WIDTH
from epsfastrom.scene.colors import with_filter_colors
from epsfastrom.scene.neighbors import close_pairs, separations
from epsfastrom.scene.scene import Scene

LISTED = "listed"
"""The name of colours that the user gave."""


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
    prior = start.options.prior
    required = "" if prior is None or prior._terms is None else prior._terms.color_name
    lists = {k: each for k, each in _placed(inputs, scene).items() if each.color is not None}
    stars = scene.stars
    if lists and required != WIDTH:
        colors = np.concatenate([*(entries.color for entries in lists.values()), [np.nan]])
        color = colors[_nearest_entries(lists, scene)]
        stars = replace(stars, color_index=color, color_err=0 * color, color_name=LISTED)
    elif len(inputs.filters) > 1 and not required:
        stars = with_filter_colors(stars, inputs.filters)
    return scene if stars is scene.stars else replace(scene, stars=stars)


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
