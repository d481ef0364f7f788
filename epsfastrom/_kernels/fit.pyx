# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Fitting groups of stars to their stamps in one or more images, by Gauss-Newton steps.

A group minimises the sum of taper * residual**2 / variance over its pixels, where the taper is the
highest of its stars' apertures. For one star that is the paper's section 4.3. The unknowns of a star
are the changes of its flux and of flux * position, in which the model is nearly linear.
"""

import numpy as np

from libc.math cimport NAN, fabs, sqrt
from libc.string cimport memset

from epsfastrom._kernels.banded cimport Banded, factor, invert, invert_block, row_of, solve
from epsfastrom._kernels.lanes cimport FLOAT_LANES, LANES, Doubles, Floats, cloned, every_float, four_sums
from epsfastrom._kernels.packed cimport unpack_packed
from epsfastrom._kernels.patches cimport (
    N_PLANES, Image, Link, Patch, Pixels, Stamp, add_coupling, evaluate, link, load, restore,
    summarize_patch, weigh,
)

cpdef enum Outcome:
    FITTED, TOO_FEW_PIXELS, NO_SOURCE, NOT_CONVERGED, MERGED

# The columns of the arrays, in which a star's parameters are always in the order flux, x, y.
cpdef enum StarColumn:
    VALUE = 0
    LOWER = 3
    UPPER = 6
    N_STAR_COLUMNS = 9

cpdef enum StampColumn:
    X, Y, X_CORNER, Y_CORNER, APERTURE, SKY, SKY_VARIANCE, RATIO, JACOBIAN
    N_STAMP_COLUMNS = 12

cpdef enum StampIndex:
    STAR, IMAGE, HALF, FIRST_PIXEL, LEFT, LOW, N_STAMP_INDICES

QUALITY = ("qfit", "reduced_chi2", "sensitivity", "sharpness", "lost")

cdef enum:
    MAX_STEPS = 50
    LEAST_AREA = 4  # One pixel more than there are parameters.


cdef struct Settings:
    double taper, unit, tolerance, floor, longest, closest
    bint summarize


cdef struct Member:
    double value[3]
    double start[3]
    double last_step[2]
    double own[9]  # its block of the normal equations
    double pull[3]  # and their right side
    double gain, area
    const double* lower
    const double* upper
    Patch* patches
    Py_ssize_t n_patches
    bint held[3]
    bint moved, changed  # since its equations were found: the position; any value
    bint small, settled, dark
    unsigned char outcome


cdef struct Group:
    Member* members
    Patch* patches
    Py_ssize_t n_members, n_patches
    Banded couplings  # the blocks between stars, which are kept while those do not change
    Banded matrix
    double* step
    double* work


cdef inline void update_patches(Member* m, const Settings* settings, bint everywhere) noexcept nogil:
    cdef Py_ssize_t k
    cdef Patch* p
    for k in range(m.n_patches):
        p = &m.patches[k]
        p.flux = m.value[0] / settings.unit
        if m.moved:
            evaluate(
                p, m.value[1] - m.start[1], m.value[2] - m.start[2],
                0 if m.dark else p.stamp.aperture + settings.taper, settings.taper, everywhere or p.n_links,
            )


cdef inline bint is_stale(const Group* g, const Member* m) noexcept nogil:
    """Whether the star, or one that shares a pixel with it, has changed."""
    cdef Py_ssize_t k, n
    if m.changed:
        return True
    for k in range(m.n_patches):
        for n in range(m.patches[k].n_links):
            if g.members[m.patches[k].links[n].other.star].changed:
                return True
    return False


cdef inline void find_equations(Group* g, Py_ssize_t star) noexcept nogil:
    """A star's rows of the normal equations."""
    cdef Member* m = &g.members[star]
    cdef Floats sums[12]
    cdef double totals[12]
    cdef double* rows = row_of(&g.couplings, 3 * star)
    cdef const Link* link
    cdef Py_ssize_t a, k, n
    for a in range(12):
        sums[a] = every_float(0)
    for k in range(3 * star + 3, g.couplings.end[star]):
        for a in range(3):
            rows[a * g.couplings.stride + k] = 0
    for k in range(0 if m.dark else m.n_patches):
        weigh(&m.patches[k], sums)
        for n in range(m.patches[k].n_links):
            link = &m.patches[k].links[n]
            if link.other.star > star:
                add_coupling(&m.patches[k], link, &rows[3 * link.other.star], g.couplings.stride)
    for a in range(3):
        four_sums(&sums[4 * a], &totals[4 * a])
    for a in range(3):
        m.pull[a] = totals[6 + a]
        for k in range(a, 3):
            m.own[3 * a + k] = m.own[3 * k + a] = totals[a * (5 - a) // 2 + k]
    m.area = totals[9]


cdef inline void linearize(Group* g, const Settings* settings, bint first) noexcept nogil:
    """Bring the normal equations up to date, around the stars that have changed."""
    cdef Py_ssize_t k
    for k in range(g.n_members):
        if g.members[k].changed:
            update_patches(&g.members[k], settings, first and g.members[k].value[0] != 0)
    for k in range(g.n_patches if first else 0):
        restore(&g.patches[k], settings.unit)
    for k in range(g.n_members):
        if is_stale(g, &g.members[k]):
            find_equations(g, k)
    for k in range(g.n_members):
        g.members[k].moved = g.members[k].changed = False


cdef inline bint is_fixed(const Member* m, Py_ssize_t a) noexcept nogil:
    return m.dark or m.lower[a] == m.upper[a]


cdef inline void hold(Member* m, bint for_errors) noexcept nogil:
    """Mark what is fixed, presses on a bound, or has no light."""
    cdef Py_ssize_t a
    for a in range(3):
        m.held[a] = is_fixed(m, a) or (a > 0 and not m.value[0] > 0) or (not for_errors and (
            (m.value[a] <= m.lower[a] and m.pull[a] < 0) or (m.value[a] >= m.upper[a] and m.pull[a] > 0)))


cdef inline void assemble(Group* g, const Settings* settings, bint for_errors) noexcept nogil:
    """The matrix and the right side, without the parameters that are held."""
    cdef Py_ssize_t k, a, i, j, end
    cdef Member* m
    cdef double* row
    cdef double span
    for k in range(g.n_members):
        m, end = &g.members[k], g.matrix.end[k]
        hold(m, for_errors)
        span = (100 if for_errors else 1) * settings.longest * m.value[0] / settings.unit
        for a in range(3):
            j = 3 * k + a
            row, g.step[j] = row_of(&g.matrix, j), m.pull[a]
            for i in range(3):
                row[3 * k + i] = m.own[3 * a + i]
            i = 3 * k + 3
            while i < end:
                (<Doubles*>&row[i])[0] = (<Doubles*>&row_of(&g.couplings, j)[i])[0]
                i += LANES
            for i in range(LANES):
                row[end + i] = 0
            if a > 0 and not m.held[a]:
                # Levenberg's damping, felt only by a position that is as uncertain as a step is
                # long. It leaves the solution as it is.
                row[j] += 1 / (span * span)
        for a in range(3):
            if m.held[a]:
                j = 3 * k + a
                for i in range(j, end):
                    row_of(&g.matrix, j)[i] = i == j
                i, g.step[j] = j - 1, 0
                while i >= 0 and g.matrix.end[i // 3] > j:
                    row_of(&g.matrix, i)[j] = 0
                    i -= 1


cdef inline void darken(Member* m, unsigned char outcome) noexcept nogil:
    m.value[0], m.dark, m.moved, m.changed, m.outcome = 0, True, True, True, outcome


cdef inline bint drop_unfit(Group* g, const Settings* settings) noexcept nogil:
    """Darken the stars that have too few pixels, and the fainter of two that have met."""
    cdef bint dropped = False
    cdef Py_ssize_t k, j
    cdef Member* m
    cdef Member* other
    cdef double dx, dy, least
    for k in range(g.n_members):
        m = &g.members[k]
        least = LEAST_AREA if not (is_fixed(m, 1) and is_fixed(m, 2)) else 0 if is_fixed(m, 0) else 1
        if not m.dark and not m.area >= least:
            darken(m, TOO_FEW_PIXELS)
            dropped = True
        for j in range(k + 1, g.matrix.end[k] // 3):
            other = &g.members[j]
            dx, dy = m.value[1] - other.value[1], m.value[2] - other.value[2]
            if dx * dx + dy * dy < settings.closest * settings.closest and not (
                m.dark or other.dark or (is_fixed(m, 1) and is_fixed(other, 1))
            ):
                darken(m if m.value[0] < other.value[0] else other, MERGED)
                dropped = True
    return dropped


cdef inline bint propose(Member* m, double* step, const Settings* settings) noexcept nogil:
    """Turn a solution into changes of flux, x and y; tell whether they are too small to matter."""
    cdef double flux = fabs(m.value[0]), limit = settings.tolerance * flux + settings.floor
    # Stopping short by a tenth of an error bar, in a fit that will not settle, does no harm.
    m.settled = step[1] * step[1] * m.own[4] + step[2] * step[2] * m.own[8] < 0.01
    step[0] *= settings.unit
    step[1] = 0 if m.held[1] else step[1] * settings.unit / flux
    step[2] = 0 if m.held[2] else step[2] * settings.unit / flux
    m.small = sqrt(step[1] * step[1] + step[2] * step[2]) * flux <= limit and fabs(step[0]) <= 10 * limit
    m.settled |= m.small
    return m.small


cdef inline void advance(Member* m, const double* step, const Settings* settings, bint late) noexcept nogil:
    cdef double dx = step[1], dy = step[2], length = sqrt(dx * dx + dy * dy), share = 1
    # A poor match to the ePSF makes steps overshoot or creep. The ratio of two successive steps
    # measures that, and the secant rule corrects it.
    cdef double power = m.last_step[0] * m.last_step[0] + m.last_step[1] * m.last_step[1]
    if late and power > 0 and not m.small:
        m.gain /= max(1 - (dx * m.last_step[0] + dy * m.last_step[1]) / power, 0.5)
        m.gain = min(max(m.gain, 0.1), 2.0)
    m.last_step[0], m.last_step[1], m.changed = dx, dy, True
    if length > 0:
        share = min(1.0 if m.small else m.gain, settings.longest / length)
        m.value[1] = min(max(m.value[1] + share * dx, m.lower[1]), m.upper[1])
        m.value[2] = min(max(m.value[2] + share * dy, m.lower[2]), m.upper[2])
        m.moved = True
    if not m.held[0]:
        m.value[0] = min(max(m.value[0] + min(share, 1.0) * step[0], m.lower[0]), m.upper[0])


cdef inline void iterate(Group* g, const Settings* settings) noexcept nogil:
    cdef Py_ssize_t k, iteration, singular
    cdef bint done
    cdef Member* m
    for iteration in range(MAX_STEPS + g.n_members):
        linearize(g, settings, iteration == 0)
        if drop_unfit(g, settings):
            continue
        assemble(g, settings, False)
        singular = factor(&g.matrix, g.work)
        if singular >= 0:
            m = &g.members[singular]
            darken(m, MERGED if g.n_members > 1 and m.own[0] > 0 else TOO_FEW_PIXELS)
            continue
        solve(&g.matrix, g.step)
        done = True
        for k in range(g.n_members):
            done &= propose(&g.members[k], &g.step[3 * k], settings)
        done |= iteration >= MAX_STEPS
        # Small steps wait for the end, so a few slow stars cost no work on the pixels of the others.
        for k in range(g.n_members):
            m = &g.members[k]
            if done or not m.small:
                advance(m, &g.step[3 * k], settings, iteration > 1)
            else:
                m.last_step[0] = m.last_step[1] = 0
        if done:
            for k in range(g.n_members):
                m = &g.members[k]
                if not (m.value[0] > 0 or (is_fixed(m, 1) and is_fixed(m, 2))):
                    darken(m, NO_SOURCE)
                    done = False
            if done:
                return


cdef inline bint own_inverse(const Member* m, double* out) noexcept nogil:
    """The covariance that the star would have if its neighbours were known, and the taper exact."""
    cdef Py_ssize_t a
    for a in range(9):
        out[a] = m.own[a] if not (m.held[a // 3] or m.held[a % 3]) else a % 4 == 0
    if not invert_block(out):
        return False
    for a in range(3):
        out[4 * a] *= not m.held[a]
    return True


cdef inline void summarize(Group* g, const Settings* settings, double* errors, double* quality) noexcept nogil:
    """Each star's own errors, plus what not knowing its neighbours adds to them."""
    cdef Py_ssize_t k, a, j
    cdef double own[9]
    cdef Member* m
    cdef bint blended = g.n_members > 1
    if blended:
        assemble(g, settings, True)
        blended = factor(&g.matrix, g.work) < 0
    if blended:
        invert(&g.matrix, g.work)
    for k in range(g.n_members):
        m = &g.members[k]
        if m.dark:
            continue
        hold(m, True)
        if not own_inverse(m, own):
            darken(m, TOO_FEW_PIXELS)
            continue
        for a in range(3):
            j = 3 * k + a
            errors[j] = max(row_of(&g.matrix, j)[j] - own[4 * a], 0.0) if blended else 0
        for j in range(m.n_patches):
            summarize_patch(
                &m.patches[j], own, settings.unit, &errors[3 * k], &quality[5 * (&m.patches[j] - g.patches)])
        for a in range(3):
            errors[3 * k + a] = NAN if m.held[a] else (
                sqrt(errors[3 * k + a]) * settings.unit / (m.value[0] if a else 1))


cdef inline void link_patches(Group* g, Link* links, const Image* images, Patch** latest) noexcept nogil:
    """Find the patches of one image that share pixels, and so the band of the matrix.

    `latest` has a null for each image, and is left so.
    """
    cdef Py_ssize_t k
    cdef Patch* p
    for k in range(g.n_patches):
        p = &g.patches[k]
        p.previous, latest[p.image - images] = latest[p.image - images], p
    for k in range(g.n_members):
        g.matrix.end[k] = 3 * k + 3
    for k in range(g.n_patches):
        p = &g.patches[k]
        p.links = links
        link(p, latest[p.image - images])
        if p.n_links:
            g.matrix.end[p.star] = max(g.matrix.end[p.star], 3 * links[0].other.star + 3)
        links += p.n_links
    for k in range(g.n_patches):
        latest[g.patches[k].image - images] = NULL
    for k in range(1, g.n_members):
        g.matrix.end[k] = max(g.matrix.end[k], g.matrix.end[k - 1])


cdef cloned fit_group(
    Group* g, const Settings* settings, const float* values, const float* variances, double* errors,
    double* quality,
) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(g.n_patches):
        load(&g.patches[k], &values[g.patches[k].first_pixel], &variances[g.patches[k].first_pixel], settings.unit)
    iterate(g, settings)
    if settings.summarize:
        summarize(g, settings, errors, quality)


cdef inline Py_ssize_t vectors_for(Py_ssize_t size) noexcept nogil:
    return (size + FLOAT_LANES - 1) // FLOAT_LANES


cdef class Workspace:
    """Memory for the largest of some groups."""

    cdef list arrays
    cdef Group group
    cdef Image* images
    cdef Patch** latest
    cdef Link* links
    cdef Pixels* pixels
    cdef float* planes
    cdef Py_ssize_t* strides

    cdef void* take(self, Py_ssize_t n_bytes) except NULL:
        """Memory that starts on a line of the cache."""
        cdef unsigned char[::1] memory = np.empty(n_bytes + 64, np.uint8)
        self.arrays.append(memory)
        return <void*>((<size_t>&memory[0] + 63) & ~<size_t>63)

    def __init__(
        self, psfs, const double[::1] poisson, double unit, const Py_ssize_t[::1] first_star,
        const Py_ssize_t[:, ::1] indices, const Py_ssize_t[::1] first_stamp,
    ):
        cdef Py_ssize_t k, j, size, widest, rows, n_stars, n_stamps, n_groups = first_star.shape[0] - 1
        cdef Py_ssize_t stars = 1, stamps = 1, links = 1, pixels = 1, planes = 1
        self.arrays = []
        self.strides = <Py_ssize_t*>self.take(n_groups * sizeof(Py_ssize_t))
        with nogil:
            for k in range(n_groups):
                widest = rows = 0
                for j in range(first_stamp[k], first_stamp[k + 1]):
                    size = 2 * indices[j, <int>HALF] + 1
                    widest, rows = max(widest, vectors_for(size)), rows + size
                n_stars, n_stamps = first_star[k + 1] - first_star[k], first_stamp[k + 1] - first_stamp[k]
                self.strides[k] = widest * FLOAT_LANES * (2 if n_stars > 1 else 1)
                stars, stamps, links = max(stars, n_stars), max(stamps, n_stamps), max(links, n_stamps * n_stars)
                pixels, planes = max(pixels, rows * widest), max(planes, (rows * N_PLANES + 2) * self.strides[k])
        self.links, self.pixels = <Link*>self.take(links * sizeof(Link)), <Pixels*>self.take(pixels * sizeof(Pixels))
        self.planes = <float*>self.take(planes * sizeof(float))
        self.images = <Image*>self.take(len(psfs) * sizeof(Image))
        self.latest = <Patch**>self.take(len(psfs) * sizeof(Patch*))
        for k in range(len(psfs)):
            self.images[k], self.latest[k] = Image(unpack_packed(psfs[k]), poisson[k] / unit), NULL
        size = 3 * stars + LANES
        cdef double* algebra = <double*>self.take((6 * stars + 2) * size * sizeof(double))
        memset(algebra, 0, (6 * stars + 2) * size * sizeof(double))
        cdef Py_ssize_t* end = <Py_ssize_t*>self.take(stars * sizeof(Py_ssize_t))
        self.group = Group(
            <Member*>self.take(stars * sizeof(Member)), <Patch*>self.take(stamps * sizeof(Patch)), 0, 0,
            Banded(&algebra[2 * size], 0, 0, end), Banded(&algebra[(2 + 3 * stars) * size], 0, 0, end),
            algebra, &algebra[size],
        )

    cdef void set_stars(self, const double* stars, Py_ssize_t n) noexcept nogil:
        cdef Group* g = &self.group
        cdef Member* m
        cdef Py_ssize_t k, a
        g.n_members = g.matrix.n_blocks = n
        g.matrix.stride = g.couplings.stride = 3 * n + LANES
        for k in range(n):
            m = &g.members[k]
            m.lower, m.upper, m.n_patches, m.gain, m.outcome = &stars[<int>LOWER], &stars[<int>UPPER], 0, 1, FITTED
            m.last_step[0] = m.last_step[1] = 0
            m.moved, m.changed, m.settled, m.dark = True, True, False, False
            for a in range(3):
                m.value[a] = m.start[a] = stars[<int>VALUE + a]
            stars += <int>N_STAR_COLUMNS

    cdef void set_stamps(
        self, const Stamp* stamps, const Py_ssize_t* indices, Py_ssize_t n, Py_ssize_t first_star, Py_ssize_t stride
    ) noexcept nogil:
        cdef Group* g = &self.group
        cdef Pixels* pixels = self.pixels
        cdef float* planes = self.planes + stride
        cdef Patch* p
        cdef Py_ssize_t k
        g.n_patches = n
        for k in range(n):
            p = &g.patches[k]
            p.stamp, p.image, p.star = &stamps[k], &self.images[indices[<int>IMAGE]], indices[<int>STAR] - first_star
            p.size, p.first_pixel = 2 * indices[<int>HALF] + 1, indices[<int>FIRST_PIXEL]
            p.left, p.low = indices[<int>LEFT], indices[<int>LOW]
            p.vectors, p.stride, p.pixels, p.planes = vectors_for(p.size), stride, pixels, planes
            pixels += p.vectors * p.size
            planes += N_PLANES * stride * p.size
            if not g.members[p.star].n_patches:
                g.members[p.star].patches = p
            g.members[p.star].n_patches += 1
            indices += <int>N_STAMP_INDICES
        if g.n_members > 1:
            memset(self.planes, 0, (planes + stride - self.planes) * sizeof(float))
        link_patches(g, self.links, self.images, self.latest)


def fit_groups(
    psfs, const double[::1] poisson, const double[:, ::1] stars, const Py_ssize_t[::1] first_star,
    const double[:, ::1] stamps, const Py_ssize_t[:, ::1] indices, const Py_ssize_t[::1] first_stamp,
    const float[::1] values, const float[::1] variances, *, double taper, double unit,
    double tolerance, double floor, double longest, double closest, bint summarize,
):
    """Fit each group from its present values, whose models the stamps lack.

    Group k has the stars from first_star[k] and the stamps from first_stamp[k], these in order of
    their stars. A star ends with a step below tolerance + floor / flux in pixels; no step is
    longer than `longest`, and stars closer than `closest` are merged. `unit` is of the order of
    the noise; `values` and `variances` are from `cut`, with that unit. The results, from the first group's first row on, are the stars' values, errors
    and Outcomes, and the QUALITY of each stamp.
    """
    cdef Settings settings = Settings(taper, unit, tolerance, floor, longest, closest, summarize)
    cdef Py_ssize_t k, j, a, star, stamp, n_groups = first_star.shape[0] - 1
    cdef Py_ssize_t star_0 = first_star[0], stamp_0 = first_stamp[0]
    cdef Py_ssize_t n_stars = first_star[n_groups] - star_0
    results = (
        np.empty((n_stars, 3)), np.full((n_stars, 3), NAN), np.empty(n_stars, np.uint8),
        np.full((first_stamp[n_groups] - stamp_0 + 1, 5), NAN),
    )
    cdef double[:, ::1] fitted = results[0], errors = results[1], quality = results[3]
    cdef unsigned char[::1] outcome = results[2]
    cdef Workspace space = Workspace(psfs, poisson, unit, first_star, indices, first_stamp)
    cdef Member* m
    with nogil:
        for k in range(n_groups):
            star, stamp = first_star[k], first_stamp[k]
            space.set_stars(&stars[star, 0], first_star[k + 1] - star)
            space.set_stamps(
                <const Stamp*>&stamps[stamp, 0], &indices[stamp, 0], first_stamp[k + 1] - stamp, star,
                space.strides[k],
            )
            fit_group(
                &space.group, &settings, &values[0], &variances[0], &errors[star - star_0, 0],
                &quality[stamp - stamp_0, 0],
            )
            for j in range(space.group.n_members):
                m = &space.group.members[j]
                outcome[star - star_0 + j] = m.outcome if m.dark or m.settled else <unsigned char>NOT_CONVERGED
                for a in range(3):
                    fitted[star - star_0 + j, a] = m.value[a]
    return (*results[:3], results[3][:first_stamp[n_groups] - stamp_0])
