# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Fitting groups of stars to their stamps in one or more images, by Gauss-Newton steps.

A group minimises the sum of taper * residual**2 / variance over its pixels, where the taper is the
highest of its stars' apertures. For one star that is the paper's section 4.3. The unknowns of a star
are the changes of its flux and of flux * position, in which the model is nearly linear.
"""

import numpy as np

cimport cython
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

cpdef enum StampColumn:
    X, Y, X_CORNER, Y_CORNER, APERTURE, SKY, SKY_VARIANCE, RATIO, JACOBIAN
    N_STAMP_COLUMNS = 12

cpdef enum StampIndex:
    STAR, IMAGE, HALF, FIRST_PIXEL, LEFT, LOW, ROW, N_STAMP_INDICES

QUALITY = ("qfit", "reduced_chi2", "sensitivity", "sharpness", "lost")

cdef enum:
    N_QUALITIES = 5
    MAX_STEPS = 50
    LEAST_AREA = 4  # One pixel more than there are parameters.


cdef struct Settings:
    double taper, unit, tolerance, floor, longest, closest
    bint summarize


cdef struct Member:
    # Its parameters are in the order flux, x, y.
    double value[3]
    double start[3]
    double last_step[2]
    double own[9]  # its block of the normal equations
    double pull[3]  # and their right side
    double gain, area
    double lower[3]
    double upper[3]
    double error[3]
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
    # The quality of a fit is that before its last step, and means nothing without a flux.
    m.small &= flux > 0 or step[0] == 0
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


cdef inline void summarize(Group* g, const Settings* settings) noexcept nogil:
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
            m.error[a] = max(row_of(&g.matrix, j)[j] - own[4 * a], 0.0) if blended else 0
        for j in range(m.n_patches):
            summarize_patch(&m.patches[j], own, settings.unit, m.error)
        for a in range(3):
            m.error[a] = NAN if m.held[a] else sqrt(m.error[a]) * settings.unit / (m.value[0] if a else 1)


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


cdef cloned fit_group(Group* g, const Settings* settings) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(g.n_patches):
        load(&g.patches[k], settings.unit)
    iterate(g, settings)
    if settings.summarize:
        summarize(g, settings)


cdef inline Py_ssize_t vectors_for(Py_ssize_t size) noexcept nogil:
    return (size + FLOAT_LANES - 1) // FLOAT_LANES


@cython.final
cdef class Workspace:
    """Memory for the largest of some groups."""

    cdef list arrays
    cdef Group group
    cdef Image* images
    cdef Patch** latest
    cdef Link* links
    cdef Pixels* pixels
    cdef Pixels* free_pixels
    cdef float* planes
    cdef float* free_planes
    cdef Py_ssize_t* strides
    cdef Py_ssize_t stride

    cdef void* take(self, Py_ssize_t n_bytes) except NULL:
        """Memory that starts on a line of the cache."""
        cdef unsigned char[::1] memory = np.empty(n_bytes + 64, np.uint8)
        self.arrays.append(memory)
        return <void*>((<size_t>&memory[0] + 63) & ~<size_t>63)

    def __init__(
        self, images, double unit, const Py_ssize_t[::1] first_star,
        const Py_ssize_t[:, ::1] indices, const Py_ssize_t[::1] order, const Py_ssize_t[::1] first_stamp,
    ):
        cdef Py_ssize_t k, j, size, widest, rows, n_stars, n_stamps, n_groups = first_star.shape[0] - 1
        cdef Py_ssize_t stars = 1, stamps = 1, links = 1, pixels = 1, planes = 1
        self.arrays = []
        self.strides = <Py_ssize_t*>self.take(n_groups * sizeof(Py_ssize_t))
        with nogil:
            for k in range(n_groups):
                widest = rows = 0
                for j in range(first_stamp[k], first_stamp[k + 1]):
                    size = 2 * indices[order[j], <int>HALF] + 1
                    widest, rows = max(widest, vectors_for(size)), rows + size
                n_stars, n_stamps = first_star[k + 1] - first_star[k], first_stamp[k + 1] - first_stamp[k]
                self.strides[k] = widest * FLOAT_LANES * (2 if n_stars > 1 else 1)
                stars, stamps, links = max(stars, n_stars), max(stamps, n_stamps), max(links, n_stamps * n_stars)
                pixels, planes = max(pixels, rows * widest), max(planes, (rows * N_PLANES + 2) * self.strides[k])
        self.links, self.pixels = <Link*>self.take(links * sizeof(Link)), <Pixels*>self.take(pixels * sizeof(Pixels))
        self.planes = <float*>self.take(planes * sizeof(float))
        self.images = <Image*>self.take(len(images) * sizeof(Image))
        self.latest = <Patch**>self.take(len(images) * sizeof(Patch*))
        cdef const float[::1] values, variances
        for k, (psf, poisson, values, variances) in enumerate(images):
            self.images[k] = Image(unpack_packed(psf), poisson / unit, &values[0], &variances[0])
            self.latest[k] = NULL
        size = 3 * stars + LANES
        cdef double* algebra = <double*>self.take((6 * stars + 2) * size * sizeof(double))
        memset(algebra, 0, (6 * stars + 2) * size * sizeof(double))
        cdef Py_ssize_t* end = <Py_ssize_t*>self.take(stars * sizeof(Py_ssize_t))
        self.group = Group(
            <Member*>self.take(stars * sizeof(Member)), <Patch*>self.take(stamps * sizeof(Patch)), 0, 0,
            Banded(&algebra[2 * size], 0, 0, end), Banded(&algebra[(2 + 3 * stars) * size], 0, 0, end),
            algebra, &algebra[size],
        )

    cdef void begin(self, Py_ssize_t k, Py_ssize_t n_stars) noexcept nogil:
        """Start on group k, which is to get so many stars."""
        cdef Group* g = &self.group
        g.n_members = g.n_patches = 0
        g.matrix.n_blocks = n_stars
        g.matrix.stride = g.couplings.stride = 3 * n_stars + LANES
        self.stride = self.strides[k]
        self.free_pixels, self.free_planes = self.pixels, self.planes + self.stride

    cdef void add_star(self, const double* value, const double* lower, const double* upper, double room) noexcept nogil:
        cdef Member* m = &self.group.members[self.group.n_members]
        cdef Py_ssize_t a
        self.group.n_members += 1
        m.n_patches, m.gain, m.outcome, m.last_step[0], m.last_step[1] = 0, 1, FITTED, 0, 0
        m.moved, m.changed, m.settled, m.dark = True, True, False, False
        for a in range(3):
            m.value[a], m.start[a], m.error[a] = value[a], value[a], NAN
            m.lower[a] = max(lower[a], value[a] - room) if a else lower[a]
            m.upper[a] = min(upper[a], value[a] + room) if a else upper[a]

    cdef void add_stamp(self, const Stamp* stamp, const Py_ssize_t* index, Py_ssize_t star, double* quality) noexcept nogil:
        cdef Patch* p = &self.group.patches[self.group.n_patches]
        cdef Member* m = &self.group.members[star]
        cdef Py_ssize_t a
        self.group.n_patches += 1
        p.stamp, p.image, p.star, p.quality = stamp, &self.images[index[<int>IMAGE]], star, quality
        p.size, p.first_pixel = 2 * index[<int>HALF] + 1, index[<int>FIRST_PIXEL]
        p.left, p.low, p.vectors, p.stride = index[<int>LEFT], index[<int>LOW], vectors_for(p.size), self.stride
        p.is_pinned = is_fixed(m, 1) and is_fixed(m, 2)
        p.pixels, p.planes = self.free_pixels, self.free_planes
        self.free_pixels += p.vectors * p.size
        self.free_planes += N_PLANES * p.stride * p.size
        m.patches = m.patches if m.n_patches else p
        m.n_patches += 1
        for a in range(N_QUALITIES):
            quality[a] = NAN

    cdef void fit(self, const Settings* settings) noexcept nogil:
        if self.group.n_members > 1:
            memset(self.planes, 0, (self.free_planes + self.stride - self.planes) * sizeof(float))
        link_patches(&self.group, self.links, self.images, self.latest)
        fit_group(&self.group, settings)


def fit_groups(
    images, const Py_ssize_t[::1] members, const Py_ssize_t[::1] first_star, const double[:, ::1] stamps,
    const Py_ssize_t[:, ::1] indices, const Py_ssize_t[::1] order, const Py_ssize_t[::1] first_stamp,
    const double[:, ::1] lower, const double[:, ::1] upper, double[:, ::1] value, double[:, ::1] error,
    unsigned char[::1] outcome, double[:, ::1] quality, *, double taper, double unit, double tolerance,
    double floor, double longest, double room, double closest, bint summarize,
):
    """Fit each group from its present `value`, whose models the stamps lack, and fill the last four arrays.

    Each image is (PackedSpline, variance per unit of light, values, variances), the last two from
    `cut`, in a `unit` that is of the order of the noise. Group k has the `members` from
    first_star[k], and the stamps in `order` from first_stamp[k]. That order is by STAR, which is a
    place in `members`. A stamp's QUALITY goes to its ROW.

    A star ends with a step below tolerance + floor / flux in pixels. No step is longer than
    `longest`, no star moves by more than `room`, and stars closer than `closest` are merged.
    """
    cdef Settings settings = Settings(taper, unit, tolerance, floor, longest, closest, summarize)
    cdef Workspace space = Workspace(images, unit, first_star, indices, order, first_stamp)
    cdef Py_ssize_t k, j, a, star
    cdef const Py_ssize_t* index
    cdef const Member* m
    with nogil:
        for k in range(first_star.shape[0] - 1):
            space.begin(k, first_star[k + 1] - first_star[k])
            for j in range(first_star[k], first_star[k + 1]):
                star = members[j]
                space.add_star(&value[star, 0], &lower[star, 0], &upper[star, 0], room)
            for j in range(first_stamp[k], first_stamp[k + 1]):
                index = &indices[order[j], 0]
                space.add_stamp(
                    <const Stamp*>&stamps[order[j], 0], index, index[<int>STAR] - first_star[k],
                    &quality[index[<int>ROW], 0],
                )
            space.fit(&settings)
            for j in range(first_star[k], first_star[k + 1]):
                m, star = &space.group.members[j - first_star[k]], members[j]
                outcome[star] = m.outcome if m.dark or m.settled else <unsigned char>NOT_CONVERGED
                for a in range(3):
                    value[star, a], error[star, a] = m.value[a], m.error[a]
