# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""Fitting groups of stars to their stamps in one or more images, by Gauss-Newton steps.

A group minimises the sum of taper * residual**2 / variance over its pixels, where the taper is the
highest of its stars' apertures. For one star that is the paper's section 4.3. The unknowns of a star
are the changes of its flux and of flux * position, in which the model is nearly linear.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, fabs, sqrt
from libc.string cimport memcpy, memset

from epsfastrom._kernels.banded cimport factor, invert, solve
from epsfastrom._kernels.lanes cimport (
    FLOAT_LANES, Floats, at, cloned, counting, every_float, float_sum, larger, magnitude, root,
    where_less,
)
from epsfastrom._kernels.packed cimport Packed, Placed, place_star, sample_row, unpack_packed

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
    STAR, IMAGE, HALF, FIRST_PIXEL, N_STAMP_INDICES

QUALITY = ("qfit", "reduced_chi2", "sensitivity", "sharpness", "lost")

cdef enum:
    MAX_STEPS = 50
    LEAST_AREA = 4  # One pixel more than there are parameters.

# The planes of a patch. Neighbours read those from SHAPE on at a shift, so in a group the rows are
# parted by zeros.
cdef enum:
    LIGHT, BASE_VARIANCE, GOOD, WEIGHT, RESIDUAL, SHAPE, X_SLOPE, Y_SLOPE, TAPER, N_PLANES


cdef struct Image:
    Packed psf
    float poisson


cdef struct Settings:
    double taper, unit, tolerance, floor, longest, closest
    bint summarize


cdef struct Member:
    double value[3]
    double start[3]
    double last_step[2]
    double own[9]
    double gain, area
    const double* lower
    const double* upper
    bint held[3]
    bint moved, settled, dark
    unsigned char outcome


cdef struct Patch:
    # A stamp at work. Flux is in units of Settings.unit.
    const double* row
    const Image* image
    Member* member
    Py_ssize_t index, star, size, vectors, first_pixel
    float* plane[N_PLANES]
    float flux
    Py_ssize_t first_link, last_link


cdef struct Link:
    # Another patch that shares the rows from `low` up to `high`; add `shift` to reach its pixels.
    Patch* other
    Py_ssize_t low, high, shift


cdef struct Group:
    Member* members
    Patch* patches
    Link* links
    Py_ssize_t n_members, n_patches, stride
    double* matrix
    double* spare  # the matrix before it was factored
    double* step
    double* work
    Py_ssize_t* last


cdef inline void evaluate(Patch* p, Py_ssize_t stride, const Settings* settings) noexcept nogil:
    """The ePSF, its slopes and the aperture, at the star's present position."""
    cdef const double* jacobian = &p.row[<int>JACOBIAN]
    cdef double du = p.member.value[1] - p.member.start[1], dv = p.member.value[2] - p.member.start[2]
    cdef double x = p.row[<int>X] + jacobian[0] * du + jacobian[1] * dv
    cdef double y = p.row[<int>Y] + jacobian[2] * du + jacobian[3] * dv
    cdef Placed star
    place_star(&p.image.psf, x, y, p.row[<int>X_CORNER], p.row[<int>Y_CORNER], &star)
    star.x_last = min(star.x_last, p.size - 1)
    cdef Floats value[3]
    cdef Floats dx, ramp, zero = every_float(0), end = every_float(p.size)
    cdef float dy, one = 1, steepness = 1 / settings.taper, outer = p.row[<int>APERTURE] + settings.taper
    cdef float x_own = x - p.row[<int>X_CORNER], y_own = y - p.row[<int>Y_CORNER]
    cdef Py_ssize_t i, j, v, k
    if p.member.dark:
        outer = 0
    for j in range(p.size):
        dy = j - y_own
        dy *= dy
        for v in range(p.vectors):
            i = v * FLOAT_LANES
            k = j * stride + i
            value[0], value[1], value[2] = zero, zero, zero
            if star.y_first <= j <= star.y_last and star.x_first - FLOAT_LANES < i <= star.x_last:
                sample_row(&star, i, j, True, value)
            at(p.plane[<int>SHAPE], k)[0] = value[0]
            at(p.plane[<int>X_SLOPE], k)[0], at(p.plane[<int>Y_SLOPE], k)[0] = value[1], value[2]
            dx = counting(i) - x_own
            dx = dx * dx + dy
            ramp = one - (outer - root(dx)) * steepness
            ramp = one - larger(ramp, zero)
            ramp, dx = larger(ramp, zero), counting(i)
            at(p.plane[<int>TAPER], k)[0] = where_less(dx, end, ramp)


cdef inline void load(
    Patch* p, Py_ssize_t stride, const double* values, const double* variances, double unit
) noexcept nogil:
    cdef Py_ssize_t i, j, k, source = p.first_pixel
    cdef double inverse = 1 / unit, sky = p.row[<int>SKY]
    for j in range(p.size):
        for i in range(p.size):
            k = j * stride + i
            if variances[source] < INFINITY:
                p.plane[<int>LIGHT][k] = (values[source] - sky) * inverse
                p.plane[<int>BASE_VARIANCE][k] = variances[source] * inverse * inverse
                p.plane[<int>GOOD][k] = 1
            source += 1


cdef inline void restore(const Group* g, Patch* p, double unit) noexcept nogil:
    """Put the group's models back into the stamp, and give all that share a pixel the same sky."""
    cdef Floats model, shape, total, sky, variance, zero = every_float(0)
    cdef float difference, least = 1e-6, tiny = 1e-20, one = 1
    cdef const Link* link
    cdef Py_ssize_t j, v, k, n
    for j in range(p.size):
        for v in range(p.vectors):
            k = j * g.stride + v * FLOAT_LANES
            shape = at(p.plane[<int>SHAPE], k)[0]
            model, total, sky = shape * p.flux, magnitude(shape) + tiny, zero
            for n in range(p.first_link, p.last_link):
                link = &g.links[n]
                if link.low <= j < link.high:
                    shape = at(link.other.plane[<int>SHAPE], k + link.shift)[0]
                    difference = (link.other.row[<int>SKY] - p.row[<int>SKY]) / unit
                    model += shape * link.other.flux
                    total += magnitude(shape)
                    sky += magnitude(shape) * difference
            at(p.plane[<int>LIGHT], k)[0] += model - sky / total
            # A bad pixel, with no variance yet, gets any that is positive.
            variance = at(p.plane[<int>BASE_VARIANCE], k)[0] + (one - at(p.plane[<int>GOOD], k)[0])
            shape, total = variance - larger(model, zero) * p.image.poisson, variance * least
            at(p.plane[<int>BASE_VARIANCE], k)[0] = larger(shape, total)


cdef inline void chain(const Patch* p, double* v, Py_ssize_t spacing) noexcept nogil:
    """From derivatives by the flux and position in this image to those by the star's own."""
    cdef const double* jacobian = &p.row[<int>JACOBIAN]
    cdef double x = v[spacing], y = v[2 * spacing], ratio = p.row[<int>RATIO]
    v[0] *= ratio
    v[spacing] = ratio * (jacobian[0] * x + jacobian[2] * y)
    v[2 * spacing] = ratio * (jacobian[1] * x + jacobian[3] * y)


cdef inline void add_block(
    const Patch* p, const Patch* other, const Floats* sums, double* out, Py_ssize_t stride
) noexcept nogil:
    cdef double block[9]
    cdef Py_ssize_t a
    for a in range(9):
        block[a] = block[a % 3 * 3 + a // 3] if other == p and a % 3 < a // 3 else float_sum(sums[a])
    for a in range(3):
        chain(p, &block[a], 3)
    for a in range(3):
        chain(other, &block[3 * a], 1)
    for a in range(9):
        out[a // 3 * stride + a % 3] += block[a]


cdef inline void add_equations(Group* g, Patch* p) noexcept nogil:
    """Weigh the pixels, and add this patch's terms to the normal equations."""
    cdef Floats sums[9]
    cdef Floats pull[3]
    cdef Floats own[3]
    cdef Floats model, taper, other, weight, residual, area, zero = every_float(0)
    cdef double gradient[3]
    cdef const Link* link
    cdef Py_ssize_t j, v, k, n, a, b
    for a in range(9):
        sums[a] = zero
    pull[0], pull[1], pull[2], area = zero, zero, zero, zero
    for j in range(p.size):
        for v in range(p.vectors):
            k = j * g.stride + v * FLOAT_LANES
            for a in range(3):
                own[a] = at(p.plane[<int>SHAPE + a], k)[0]
            model, taper = own[0] * p.flux, at(p.plane[<int>TAPER], k)[0]
            area += taper * at(p.plane[<int>GOOD], k)[0]
            for n in range(p.first_link, p.last_link):
                link = &g.links[n]
                if link.low <= j < link.high:
                    model += at(link.other.plane[<int>SHAPE], k + link.shift)[0] * link.other.flux
                    other = at(link.other.plane[<int>TAPER], k + link.shift)[0]
                    taper = larger(taper, other)
            # From the model: a variance from the data would favour the pixels that fell low.
            weight = at(p.plane[<int>GOOD], k)[0] * taper / (
                at(p.plane[<int>BASE_VARIANCE], k)[0] + larger(model, zero) * p.image.poisson)
            residual = at(p.plane[<int>LIGHT], k)[0] - model
            at(p.plane[<int>WEIGHT], k)[0], at(p.plane[<int>RESIDUAL], k)[0] = weight, residual
            for a in range(3):
                other = weight * own[a]
                pull[a] += other * residual
                for b in range(a, 3):
                    sums[3 * a + b] += other * own[b]
    p.member.area += float_sum(area)
    add_block(p, p, sums, p.member.own, 3)
    for a in range(3):
        gradient[a] = float_sum(pull[a])
    chain(p, gradient, 1)
    for a in range(3):
        g.step[3 * p.star + a] += gradient[a]

    for n in range(p.first_link, p.last_link):
        link = &g.links[n]
        if link.other.star < p.star:
            continue
        for a in range(9):
            sums[a] = zero
        for j in range(link.low, link.high):
            for v in range(p.vectors):
                k = j * g.stride + v * FLOAT_LANES
                for a in range(3):
                    other = at(p.plane[<int>WEIGHT], k)[0] * at(p.plane[<int>SHAPE + a], k)[0]
                    for b in range(3):
                        sums[3 * a + b] += other * at(link.other.plane[<int>SHAPE + b], k + link.shift)[0]
        k = 3 * g.n_members
        add_block(p, link.other, sums, &g.matrix[3 * (p.star * k + link.other.star)], k)


cdef inline void linearize(Group* g, const Settings* settings, bint first) noexcept nogil:
    cdef Py_ssize_t k, j, n = 3 * g.n_members
    cdef Patch* p
    for k in range(g.n_patches):
        p = &g.patches[k]
        p.flux = p.member.value[0] * p.row[<int>RATIO] / settings.unit
        if first or p.member.moved:
            evaluate(p, g.stride, settings)
    if first:
        for k in range(g.n_patches):
            restore(g, &g.patches[k], settings.unit)
    for k in range(g.n_members):
        g.members[k].moved, g.members[k].area = False, 0
        for j in range(9):
            g.members[k].own[j] = 0
    for j in range(n):
        g.step[j] = 0
        for k in range(j, g.last[j] + 1):
            g.matrix[j * n + k] = 0
    for k in range(g.n_patches):
        if not g.patches[k].member.dark:
            add_equations(g, &g.patches[k])


cdef inline bint is_fixed(const Member* m, Py_ssize_t a) noexcept nogil:
    return m.dark or m.lower[a] == m.upper[a]


cdef inline void hold(Group* g, const Settings* settings, bint for_errors) noexcept nogil:
    """Complete the matrix, leaving out what is fixed, presses on a bound, or has no light."""
    cdef Py_ssize_t k, a, b, i, j, n = 3 * g.n_members
    cdef Member* m
    cdef double span
    for k in range(g.n_members):
        m = &g.members[k]
        for a in range(3):
            j = 3 * k + a
            m.held[a] = is_fixed(m, a) or (a > 0 and not m.value[0] > 0) or (not for_errors and (
                (m.value[a] <= m.lower[a] and g.step[j] < 0)
                or (m.value[a] >= m.upper[a] and g.step[j] > 0)))
            for b in range(a, 3):
                g.matrix[j * n + 3 * k + b] = m.own[3 * a + b]
            if a > 0 and not m.held[a]:
                # Levenberg's damping, felt only by a position that is as uncertain as a step is
                # long. It leaves the solution as it is.
                span = (100 if for_errors else 1) * settings.longest * m.value[0] / settings.unit
                g.matrix[j * n + j] += 1 / (span * span)
    for j in range(n):
        if g.members[j // 3].held[j % 3]:
            for i in range(j, g.last[j] + 1):
                g.matrix[j * n + i] = i == j
            i, g.step[j] = j - 1, 0
            while i >= 0 and g.last[i] >= j:
                g.matrix[i * n + j] = 0
                i -= 1


cdef inline void darken(Member* m, unsigned char outcome) noexcept nogil:
    m.value[0], m.dark, m.moved, m.outcome = 0, True, True, outcome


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
        for j in range(k + 1, g.last[3 * k] // 3 + 1):
            other = &g.members[j]
            dx, dy = m.value[1] - other.value[1], m.value[2] - other.value[2]
            if dx * dx + dy * dy < settings.closest * settings.closest and not (
                m.dark or other.dark or (is_fixed(m, 1) and is_fixed(other, 1))
            ):
                darken(m if m.value[0] < other.value[0] else other, MERGED)
                dropped = True
    return dropped


cdef inline bint advance(Member* m, const double* step, const Settings* settings, bint late) noexcept nogil:
    """Take a step; tell whether it was too small to matter."""
    cdef double flux = fabs(m.value[0]), change = step[0] * settings.unit
    cdef double dx = 0 if m.held[1] else step[1] * settings.unit / flux
    cdef double dy = 0 if m.held[2] else step[2] * settings.unit / flux
    cdef double length = sqrt(dx * dx + dy * dy), power, share = 1
    cdef double limit = settings.tolerance * flux + settings.floor
    cdef bint small = length * flux <= limit and fabs(change) <= 10 * limit
    # A poor match to the ePSF makes steps overshoot or creep. The ratio of two successive steps
    # measures that, and the secant rule corrects it.
    power = m.last_step[0] * m.last_step[0] + m.last_step[1] * m.last_step[1]
    if late and power > 0 and not small:
        m.gain /= max(1 - (dx * m.last_step[0] + dy * m.last_step[1]) / power, 0.5)
        m.gain = min(max(m.gain, 0.1), 2.0)
    m.last_step[0], m.last_step[1] = dx, dy
    if length > 0:
        share = min(1.0 if small else m.gain, settings.longest / length)
        m.value[1] = min(max(m.value[1] + share * dx, m.lower[1]), m.upper[1])
        m.value[2] = min(max(m.value[2] + share * dy, m.lower[2]), m.upper[2])
        m.moved = True
    if not m.held[0]:
        m.value[0] = min(max(m.value[0] + min(share, 1.0) * change, m.lower[0]), m.upper[0])
    # Stopping short by a tenth of an error bar, in a fit that will not settle, does no harm.
    m.settled = small or step[1] * step[1] * m.own[4] + step[2] * step[2] * m.own[8] < 0.01
    return small


cdef inline void iterate(Group* g, const Settings* settings) noexcept nogil:
    cdef Py_ssize_t k, iteration, singular, n = 3 * g.n_members
    cdef bint done
    cdef Member* m
    for iteration in range(MAX_STEPS + g.n_members):
        linearize(g, settings, iteration == 0)
        if drop_unfit(g, settings):
            continue
        if g.n_members > 1:
            for k in range(n):
                memcpy(&g.spare[k * n + k], &g.matrix[k * n + k], (g.last[k] + 1 - k) * sizeof(double))
        hold(g, settings, False)
        singular = factor(g.matrix, n, g.last, g.work)
        if singular >= 0:
            m = &g.members[singular // 3]
            darken(m, MERGED if g.n_members > 1 and m.own[0] > 0 else TOO_FEW_PIXELS)
            continue
        solve(g.matrix, n, g.last, g.step)
        done = True
        for k in range(g.n_members):
            done &= advance(&g.members[k], &g.step[3 * k], settings, iteration > 1)
        if done or iteration >= MAX_STEPS:
            done = True
            for k in range(g.n_members):
                m = &g.members[k]
                if not (m.value[0] > 0 or (is_fixed(m, 1) and is_fixed(m, 2))):
                    darken(m, NO_SOURCE)
                    done = False
            if done:
                return


cdef inline bint own_inverse(const Member* m, double* out) noexcept nogil:
    """The covariance that the star would have if its neighbours were known, and the taper exact."""
    cdef double work[3]
    cdef Py_ssize_t last[3]
    cdef Py_ssize_t a
    for a in range(9):
        out[a] = m.own[a] if not (m.held[a // 3] or m.held[a % 3]) else a % 4 == 0
    last[0], last[1], last[2] = 2, 2, 2
    if factor(out, 3, last, work) >= 0:
        return False
    invert(out, 3, last, work)
    for a in range(3):
        out[4 * a] *= not m.held[a]
    return True


cdef inline void summarize_patch(
    const Group* g, const Patch* p, const double* inverse, double unit, double* variance, double* out
) noexcept nogil:
    """The quality of the fit in the star's own aperture, and what this patch adds to its errors.

    The taper is no inverse variance, so the errors come from each pixel's influence on the
    parameters, and the degrees of freedom from its leverage.
    """
    cdef double mixed[9]
    cdef float m[9]
    cdef float own_inverse[9]
    cdef Py_ssize_t a, j, v, k
    # The influence on parameter a is weight * (m[3a] * shape + m[3a + 1] * x_slope + ...).
    cdef const double* jacobian = &p.row[<int>JACOBIAN]
    cdef double ratio = p.row[<int>RATIO]
    for a in range(3):
        mixed[3 * a] = ratio * inverse[3 * a]
        mixed[3 * a + 1] = ratio * (jacobian[0] * inverse[3 * a + 1] + jacobian[1] * inverse[3 * a + 2])
        mixed[3 * a + 2] = ratio * (jacobian[2] * inverse[3 * a + 1] + jacobian[3] * inverse[3 * a + 2])
    for a in range(9):
        m[a] = mixed[a]
    for a in range(3):
        own_inverse[a] = ratio * mixed[a]
        own_inverse[3 + a] = ratio * (jacobian[0] * mixed[3 + a] + jacobian[1] * mixed[6 + a])
        own_inverse[6 + a] = ratio * (jacobian[2] * mixed[3 + a] + jacobian[3] * mixed[6 + a])

    cdef Floats zero = every_float(0)
    cdef Floats by_noise[3]
    cdef Floats by_sky[3]
    cdef Floats own[3]
    cdef Floats chi2 = zero, photons = zero, absolute = zero, freedom = zero, lost = zero
    cdef Floats excess = zero, contrast = zero, taper, weight, residual, noise, model, influence, leverage
    cdef float one = 1
    for a in range(3):
        by_noise[a], by_sky[a] = zero, zero
    for j in range(p.size):
        for v in range(p.vectors):
            k = j * g.stride + v * FLOAT_LANES
            for a in range(3):
                own[a] = at(p.plane[<int>SHAPE + a], k)[0]
            weight, residual = at(p.plane[<int>WEIGHT], k)[0], at(p.plane[<int>RESIDUAL], k)[0]
            model = at(p.plane[<int>LIGHT], k)[0] - residual
            noise = at(p.plane[<int>BASE_VARIANCE], k)[0] + larger(model, zero) * p.image.poisson
            leverage = zero
            for a in range(3):
                influence = weight * (own[0] * m[3 * a] + own[1] * m[3 * a + 1] + own[2] * m[3 * a + 2])
                by_noise[a] += influence * influence * noise
                by_sky[a] += influence
                leverage += own[a] * (
                    own[0] * own_inverse[3 * a] + own[1] * own_inverse[3 * a + 1]
                    + own[2] * own_inverse[3 * a + 2])
            taper = at(p.plane[<int>TAPER], k)[0] * at(p.plane[<int>GOOD], k)[0]
            lost += at(p.plane[<int>TAPER], k)[0] - taper
            freedom += taper * (one - weight * leverage)
            model, weight = own[0] * p.flux, taper / noise
            chi2 += weight * residual * residual
            photons += weight * magnitude(model) * (one - at(p.plane[<int>WEIGHT], k)[0] * leverage)
            absolute += taper * magnitude(residual)
            weight = taper * own[0] * own[0]
            excess += weight * residual
            contrast += weight * model
    for a in range(3):
        variance[a] += float_sum(by_noise[a])
        variance[a] += float_sum(by_sky[a]) ** 2 * p.row[<int>SKY_VARIANCE] / (unit * unit)
    out[0], out[1] = float_sum(absolute) / fabs(p.flux), float_sum(chi2) / float_sum(freedom)
    out[2] = float_sum(photons) / float_sum(freedom) / unit
    out[3], out[4] = float_sum(excess) / float_sum(contrast), float_sum(lost)


cdef inline void summarize(Group* g, const Settings* settings, double* errors, double* quality) noexcept nogil:
    """Each star's own errors, plus what not knowing its neighbours adds to them."""
    cdef Py_ssize_t k, a, j, n = 3 * g.n_members
    cdef double own[9]
    cdef Member* m
    cdef bint blended = g.n_members > 1
    if blended:
        for j in range(n):
            memcpy(&g.matrix[j * n + j], &g.spare[j * n + j], (g.last[j] + 1 - j) * sizeof(double))
    hold(g, settings, True)
    if blended:
        blended = factor(g.matrix, n, g.last, g.work) < 0
        if blended:
            invert(g.matrix, n, g.last, g.work)
    for k in range(g.n_members):
        m = &g.members[k]
        if m.dark:
            continue
        if not own_inverse(m, own):
            darken(m, TOO_FEW_PIXELS)
            continue
        for a in range(3):
            j = 3 * k + a
            errors[j] = max(g.matrix[j * n + j] - own[4 * a], 0.0) if blended else 0
        for j in range(g.n_patches):
            if g.patches[j].star == k:
                summarize_patch(
                    g, &g.patches[j], own, settings.unit, &errors[3 * k], &quality[5 * g.patches[j].index])
        for a in range(3):
            errors[3 * k + a] = NAN if m.held[a] else (
                sqrt(errors[3 * k + a]) * settings.unit / (m.value[0] if a else 1))


cdef inline void link_patches(Group* g) noexcept nogil:
    """Find the patches of one image that share pixels, and so the band of the matrix."""
    cdef Py_ssize_t k, j, dx, dy, n_links = 0, first = 0
    cdef Patch* p
    cdef Patch* other
    for k in range(g.n_members):
        g.last[3 * k + 2] = 3 * k + 2
    for k in range(g.n_patches):
        p = &g.patches[k]
        if p.image != g.patches[first].image:
            first = k
        p.first_link, j = n_links, first
        while j < g.n_patches and g.patches[j].image == p.image:
            other = &g.patches[j]
            dx = <Py_ssize_t>(other.row[<int>X_CORNER] - p.row[<int>X_CORNER] + 1e6 + 0.5) - 1000000
            dy = <Py_ssize_t>(other.row[<int>Y_CORNER] - p.row[<int>Y_CORNER] + 1e6 + 0.5) - 1000000
            if j != k and -other.size < dx < p.size and -other.size < dy < p.size:
                g.links[n_links] = Link(other, max(dy, 0), min(dy + other.size, p.size), -dy * g.stride - dx)
                g.last[3 * p.star + 2] = max(g.last[3 * p.star + 2], 3 * other.star + 2)
                n_links += 1
            j += 1
        p.last_link = n_links
    for k in range(g.n_members):
        j = max(g.last[3 * k + 2], g.last[3 * k - 1] if k else 0)
        g.last[3 * k], g.last[3 * k + 1], g.last[3 * k + 2] = j, j, j


cdef cloned fit_group(
    Group* g, const Settings* settings, const double* values, const double* variances, double* errors,
    double* quality,
) noexcept nogil:
    cdef Py_ssize_t k
    cdef Patch* p
    link_patches(g)
    for k in range(g.n_patches):
        p = &g.patches[k]
        load(p, g.stride, values, variances, settings.unit)
    iterate(g, settings)
    if settings.summarize:
        summarize(g, settings, errors, quality)


def fit_groups(
    psfs, const double[::1] poisson, const double[:, ::1] stars, const Py_ssize_t[::1] first_star,
    const double[:, ::1] stamps, const Py_ssize_t[:, ::1] indices, const Py_ssize_t[::1] first_stamp,
    const double[::1] values, const double[::1] variances, *, double taper, double unit,
    double tolerance, double floor, double longest, double closest, bint summarize,
):
    """Fit each group from its present values, whose models the stamps lack.

    Group k has the stars from first_star[k] and the stamps from first_stamp[k], these in order of
    their images. A star ends with a step below tolerance + floor / flux in pixels; no step is
    longer than `longest`, and stars closer than `closest` are merged. `unit` is of the order of
    the noise. The results, from the first group's first row on, are the stars' values, errors
    and Outcomes, and the QUALITY of each stamp.
    """
    cdef Settings settings = Settings(taper, unit, tolerance, floor, longest, closest, summarize)
    cdef Py_ssize_t n_groups = first_star.shape[0] - 1, k, j, a, size, widest, count
    cdef Py_ssize_t star_0 = first_star[0], stamp_0 = first_stamp[0]
    cdef Py_ssize_t n_stars = first_star[n_groups] - star_0
    results = (
        np.empty((n_stars, 3)), np.full((n_stars, 3), NAN), np.empty(n_stars, np.uint8),
        np.full((first_stamp[n_groups] - stamp_0 + 1, 5), NAN),
    )
    cdef double[:, ::1] fitted = results[0], errors = results[1], quality = results[3]
    cdef unsigned char[::1] outcome = results[2]

    cdef Py_ssize_t most_stars = 1, most_stamps = 1, most_links = 1, most_pixels = 1
    cdef Py_ssize_t[::1] strides = np.empty(n_groups + 1, np.intp)
    with nogil:
        for k in range(n_groups):
            widest = count = 0
            for j in range(first_stamp[k], first_stamp[k + 1]):
                widest = max(widest, 2 * indices[j, <int>HALF] + 1)
                count += 2 * indices[j, <int>HALF] + 2
            size, a = first_star[k + 1] - first_star[k], first_stamp[k + 1] - first_stamp[k]
            strides[k] = (widest + FLOAT_LANES - 1) // FLOAT_LANES * FLOAT_LANES * (2 if size > 1 else 1)
            most_stars, most_stamps = max(most_stars, size), max(most_stamps, a)
            most_links, most_pixels = max(most_links, a * size), max(most_pixels, count * strides[k])
    cdef unsigned char[::1] images_memory = np.empty(len(psfs) * sizeof(Image), np.uint8)
    cdef unsigned char[::1] members_memory = np.empty(most_stars * sizeof(Member), np.uint8)
    cdef unsigned char[::1] patches_memory = np.empty(most_stamps * sizeof(Patch), np.uint8)
    cdef unsigned char[::1] links_memory = np.empty(most_links * sizeof(Link), np.uint8)
    cdef float[::1] planes = np.empty((N_PLANES + 1) * most_pixels + 16, np.float32)
    cdef double[:, ::1] algebra = np.zeros((6 * most_stars + 2, 3 * most_stars))
    cdef Py_ssize_t[::1] last = np.empty(3 * most_stars, np.intp)
    cdef Image* images = <Image*>&images_memory[0]
    for k in range(len(psfs)):
        images[k] = Image(unpack_packed(psfs[k]), poisson[k] / unit)
    cdef Group g = Group(
        <Member*>&members_memory[0], <Patch*>&patches_memory[0], <Link*>&links_memory[0], 0, 0, 0,
        &algebra[2, 0], &algebra[2 + 3 * most_stars, 0], &algebra[0, 0], &algebra[1, 0], &last[0],
    )
    cdef float* aligned = <float*>((<size_t>&planes[0] + 63) & ~<size_t>63)
    cdef float* free
    cdef Member* m
    cdef Patch* p
    with nogil:
        for k in range(n_groups):
            g.n_members, g.n_patches = first_star[k + 1] - first_star[k], first_stamp[k + 1] - first_stamp[k]
            g.stride, free = strides[k], aligned
            for j in range(g.n_members):
                m = &g.members[j]
                memset(m, 0, sizeof(Member))
                m.lower, m.upper = &stars[first_star[k] + j, <int>LOWER], &stars[first_star[k] + j, <int>UPPER]
                m.gain = 1
                for a in range(3):
                    m.value[a] = m.start[a] = stars[first_star[k] + j, <int>VALUE + a]
            for j in range(first_stamp[k], first_stamp[k + 1]):
                p = &g.patches[j - first_stamp[k]]
                p.row, p.image, p.index = &stamps[j, 0], &images[indices[j, <int>IMAGE]], j - stamp_0
                p.star, p.first_pixel = indices[j, <int>STAR] - first_star[k], indices[j, <int>FIRST_PIXEL]
                p.member, p.size = &g.members[p.star], 2 * indices[j, <int>HALF] + 1
                p.vectors = (p.size + FLOAT_LANES - 1) // FLOAT_LANES
                free += g.stride
                for a in range(N_PLANES):
                    p.plane[a] = free
                    free += p.size * g.stride
            memset(aligned, 0, (free - aligned + g.stride) * sizeof(float))
            fit_group(
                &g, &settings, &values[0], &variances[0], &errors[first_star[k] - star_0, 0], &quality[0, 0])
            for j in range(g.n_members):
                m, size = &g.members[j], first_star[k] - star_0 + j
                outcome[size] = m.outcome if m.dark or m.settled else <unsigned char>NOT_CONVERGED
                for a in range(3):
                    fitted[size, a] = m.value[a]
    return (*results[:3], results[3][:first_stamp[n_groups] - stamp_0])
