# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""The part of a fit that works on pixels. A patch is one star's stamp in one image.

Light is in the fit's unit, which is of the order of the noise. A pixel's weight is the highest taper
of the stars that share it, over its variance.
"""

from libc.math cimport INFINITY, fabs

from epsfastrom._kernels.lanes cimport (
    FLOAT_LANES, Floats, at, between, counting, every_float, float_sum, four_sums, larger, magnitude,
    positive, root, smaller, where_less,
)
from epsfastrom._kernels.packed cimport Packed, Placed, first_coefficient, load_taps, place_star, weighted
from epsfastrom._kernels.spline cimport floor_int

# The planes that neighbours read. The first three are the derivatives of the light by the star's own
# flux, and by its flux * position.
cdef enum:
    SHAPE, X_SLOPE, Y_SLOPE, TAPER, N_PLANES


cdef struct Image:
    Packed psf
    float poisson
    const float* values
    const float* variances


cdef struct Stamp:
    # A row of fit_groups' `stamps`.
    double x, y, x_corner, y_corner, aperture, sky, sky_variance, ratio
    double jacobian[4]


cdef struct Pixels:
    # A vector of them. `variance` lacks the photons of the group's own stars.
    Floats light, variance, good, weight, residual, sky


cdef struct Patch:
    const Stamp* stamp
    const Image* image
    Py_ssize_t star, size, vectors, stride, left, low, first_pixel
    float flux
    bint is_pinned  # whether the star's position is fixed
    double* quality
    Pixels* pixels  # [vector, row]
    float* planes  # [row, plane, stride]; in a group, half of the stride is zeros
    Link* links
    Py_ssize_t n_links
    Patch* previous  # of the same image


cdef struct Link:
    # Another patch that shares the rows from `low` up to `high` of some of our vectors, with its planes
    # shifted onto ours.
    const Patch* other
    const float* planes
    Py_ssize_t low, high, first_vector, end_vector


cdef inline Floats* plane(
    const Patch* p, const float* planes, Py_ssize_t which, Py_ssize_t v, Py_ssize_t j
) noexcept nogil:
    return at(planes, (j * <int>N_PLANES + which) * p.stride + v * FLOAT_LANES)


cdef inline void link(Patch* p, const Patch* other) noexcept nogil:
    """Link a patch to those that it overlaps, of `other` and all `previous` to it."""
    cdef Py_ssize_t dx, dy, k, n = 0
    while other != NULL:
        dx, dy = other.left - p.left, other.low - p.low
        p.links[n].other = other  # Kept or not, which spares a branch that cannot be predicted.
        n += (-other.size < dx) & (dx < p.size) & (-other.size < dy) & (dy < p.size) & (other != p)
        other = other.previous
    p.n_links = n
    for k in range(n):
        other = p.links[k].other
        dx, dy = other.left - p.left, other.low - p.low
        p.links[k] = Link(
            other, other.planes - dy * <int>N_PLANES * p.stride - dx, max(dy, 0), min(dy + other.size, p.size),
            max(dx, 0) // FLOAT_LANES, (min(dx + other.size, p.size) + FLOAT_LANES - 1) // FLOAT_LANES,
        )


cdef inline void load(Patch* p, double unit) noexcept nogil:
    """Take a stamp as `pixels.cut` gives it."""
    cdef float inverse = 1 / unit, sky = p.stamp.sky, one = 1
    cdef Floats inside, infinite = every_float(INFINITY), zero = every_float(0)
    cdef const float* values = &p.image.values[p.first_pixel]
    cdef const float* variances = &p.image.variances[p.first_pixel]
    cdef Pixels* pixels = p.pixels
    cdef Py_ssize_t v, j, k
    for v in range(p.vectors):
        inside = between(v * FLOAT_LANES, 0, p.size - 1)
        for j in range(p.size):
            k = j * p.size + v * FLOAT_LANES
            pixels.good = where_less(at(variances, k)[0], infinite, inside)
            pixels.light = where_less(zero, pixels.good, (at(values, k)[0] - sky) * inverse)
            # A bad pixel gets any variance that is positive.
            pixels.variance = where_less(zero, pixels.good, at(variances, k)[0]) + (one - pixels.good)
            pixels += 1


cdef inline void fill_column(
    Patch* p, const Placed* placed, Py_ssize_t v, Py_ssize_t low, Py_ssize_t high, Py_ssize_t fresh, bint blended
) noexcept nogil:
    """The ePSF and its slopes on a vector of pixels, in each row from low to high.

    A pixel needs four rows of coefficients, of which the pixel below has used all but `fresh`.
    """
    cdef Placed star = placed[0]  # Copies, which the compiler knows that no plane overwrites.
    cdef Py_ssize_t stride = p.stride, i = v * FLOAT_LANES, k = first_coefficient(&star, i, low), b, j
    cdef float* out = <float*>plane(p, p.planes, SHAPE, v, low)
    cdef float jacobian[4]
    cdef Floats taps[4]
    cdef Floats rows[4]
    cdef Floats slopes[4]
    cdef Floats by_x, by_y
    cdef Floats lit = between(i, star.x_first, min(star.x_last, p.size - 1)) * <float>p.stamp.ratio
    for b in range(4):
        jacobian[b] = p.stamp.jacobian[b]
    for b in range(fresh, 4):
        load_taps(&star, k + (b - fresh) * star.row_stride, blended, taps)
        rows[b], slopes[b] = weighted(taps, star.x_weight), weighted(taps, star.x_slope)
    for j in range(low, high + 1):
        for b in range(4):
            if b + fresh < 4:
                rows[b], slopes[b] = rows[b + fresh], slopes[b + fresh]
            else:
                load_taps(&star, k + b * star.row_stride, blended, taps)
                rows[b], slopes[b] = weighted(taps, star.x_weight), weighted(taps, star.x_slope)
        by_x, by_y = weighted(slopes, star.y_weight) * lit, weighted(rows, star.y_slope) * lit
        at(out, <int>SHAPE * stride)[0] = weighted(rows, star.y_weight) * lit
        at(out, <int>X_SLOPE * stride)[0] = by_x * jacobian[0] + by_y * jacobian[2]
        at(out, <int>Y_SLOPE * stride)[0] = by_x * jacobian[1] + by_y * jacobian[3]
        out += <int>N_PLANES * stride
        k += star.oversampling * star.row_stride


cdef inline void evaluate(Patch* p, double du, double dv, double outer, double taper, bint everywhere) noexcept nogil:
    """Fill the planes for a star that has moved by (du, dv), and whose weight ends at `outer`.

    Unless wanted `everywhere`, the rows that have no weight are left at 0.
    """
    cdef const Stamp* stamp = p.stamp
    cdef double x = stamp.x + stamp.jacobian[0] * du + stamp.jacobian[1] * dv
    cdef double y = stamp.y + stamp.jacobian[2] * du + stamp.jacobian[3] * dv
    cdef Placed star
    place_star(&p.image.psf, x, y, stamp.x_corner, stamp.y_corner, &star)
    x, y = x - stamp.x_corner, y - stamp.y_corner
    cdef Py_ssize_t a, i, j, v, last, low = max(star.y_first, 0), high = min(star.y_last, p.size - 1)
    if not everywhere:
        low, high = max(low, floor_int(y - outer) + 1), min(high, floor_int(y + outer))
    cdef Floats across, inside
    cdef float down, edge = outer, steepness = 1 / taper, own_y = y
    for v in range(p.vectors):
        i = v * FLOAT_LANES
        inside, across = between(i, 0, p.size - 1), counting(i - x)
        last = high if star.x_first - FLOAT_LANES < i <= star.x_last else -1
        for j in range(p.size):
            down = j - own_y
            plane(p, p.planes, TAPER, v, j)[0] = smaller(
                positive((edge - root(across * across + down * down)) * steepness), inside)
            if not low <= j <= last:
                for a in range(3):
                    plane(p, p.planes, a, v, j)[0] = every_float(0)
        if last < low:
            continue
        # Constant arguments give each common case a loop of its own.
        if star.blended and star.oversampling == 2:
            fill_column(p, &star, v, low, high, 2, True)
        elif star.blended:
            fill_column(p, &star, v, low, high, 4, True)
        elif star.oversampling == 2:
            fill_column(p, &star, v, low, high, 2, False)
        else:
            fill_column(p, &star, v, low, high, 4, False)


cdef inline float per_ratio(const Patch* p) noexcept nogil:
    return 1 / fabs(p.stamp.ratio) if p.stamp.ratio != 0 else 0


cdef inline void restore(Patch* p, double unit) noexcept nogil:
    """Put the group's models back into the stamp, and give all that share a pixel the same sky.

    That is the mean of their skies, weighted by their ePSFs there.
    """
    cdef Floats shape
    cdef float difference, flux, scale, least = 1e-6, tiny = 1e-20, poisson = p.image.poisson
    cdef const Link* link
    cdef Pixels* pixels
    cdef Py_ssize_t j, v, n
    for v in range(p.vectors):
        # Meanwhile `residual` holds the model, and `weight` the sum of the ePSFs.
        pixels, flux, scale = &p.pixels[v * p.size], p.flux, per_ratio(p)
        for j in range(p.size):
            shape = plane(p, p.planes, SHAPE, v, j)[0]
            pixels[j].residual, pixels[j].weight = shape * flux, magnitude(shape) * scale + tiny
            pixels[j].sky = every_float(0)
        for n in range(p.n_links):
            link = &p.links[n]
            if not link.first_vector <= v < link.end_vector:
                continue
            flux, scale = link.other.flux, per_ratio(link.other)
            difference = (link.other.stamp.sky - p.stamp.sky) / unit * scale
            for j in range(link.low, link.high):
                shape = plane(p, link.planes, SHAPE, v, j)[0]
                pixels[j].residual += shape * flux
                pixels[j].weight += magnitude(shape) * scale
                pixels[j].sky += magnitude(shape) * difference
        for j in range(p.size):
            pixels[j].light += pixels[j].residual - pixels[j].sky / pixels[j].weight
            pixels[j].variance = larger(
                pixels[j].variance - positive(pixels[j].residual) * poisson, pixels[j].variance * least)


cdef inline void weigh(Patch* p, Floats* sums) noexcept nogil:
    """Find the weights and the residuals, and add to the star's sums.

    Those are the upper triangle of its block of the normal equations, their right side, and its area.
    """
    cdef Floats own[3]
    cdef Floats total[10]
    cdef Floats weight, residual, product
    cdef float flux, poisson = p.image.poisson
    cdef const Link* link
    cdef Pixels* pixels
    cdef Py_ssize_t j, v, n, a, b
    for a in range(10):
        total[a] = sums[a]
    for v in range(p.vectors):
        # Meanwhile `residual` holds the model, and `weight` the taper.
        pixels, flux = &p.pixels[v * p.size], p.flux
        for j in range(p.size):
            pixels[j].residual = plane(p, p.planes, SHAPE, v, j)[0] * flux
            pixels[j].weight = plane(p, p.planes, TAPER, v, j)[0]
            total[9] += pixels[j].weight * pixels[j].good
        for n in range(p.n_links):
            link = &p.links[n]
            if not link.first_vector <= v < link.end_vector:
                continue
            flux = link.other.flux
            for j in range(link.low, link.high):
                pixels[j].residual += plane(p, link.planes, SHAPE, v, j)[0] * flux
                pixels[j].weight = larger(pixels[j].weight, plane(p, link.planes, TAPER, v, j)[0])
        for j in range(p.size):
            # From the model: a variance from the data would favour the pixels that fell low.
            weight = pixels[j].good * pixels[j].weight / (
                pixels[j].variance + positive(pixels[j].residual) * poisson)
            residual = pixels[j].light - pixels[j].residual
            pixels[j].weight, pixels[j].residual = weight, residual
            for a in range(3):
                own[a] = plane(p, p.planes, a, v, j)[0]
            for a in range(3):
                product = weight * own[a]
                total[6 + a] += product * residual
                for b in range(a, 3):
                    total[a * (5 - a) // 2 + b] += product * own[b]
    for a in range(10):
        sums[a] = total[a]


cdef inline void sum_products(
    const Patch* p, const Link* link, Py_ssize_t n_own, Py_ssize_t n_other, double* block, Py_ssize_t stride
) noexcept nogil:
    """Add the weighted products of a patch's first planes with those of a linked one."""
    cdef Floats sums[12]
    cdef Floats product
    cdef double totals[12]
    cdef Py_ssize_t a, b, j, v, n = n_own * n_other
    for a in range(12):
        sums[a] = every_float(0)
    for v in range(link.first_vector, link.end_vector):
        for j in range(link.low, link.high):
            for a in range(n_own):
                product = p.pixels[v * p.size + j].weight * plane(p, p.planes, a, v, j)[0]
                for b in range(n_other):
                    sums[n_other * a + b] += product * plane(p, link.planes, b, v, j)[0]
    for a in range((n + 2) // 4):
        four_sums(&sums[4 * a], &totals[4 * a])
    if n % 4 == 1:
        totals[n - 1] = float_sum(sums[n - 1])
    for a in range(n):
        block[a // n_other * stride + a % n_other] += totals[a]


cdef inline void add_coupling(const Patch* p, const Link* link, double* block, Py_ssize_t stride) noexcept nogil:
    """Add to the 3 x 3 block of the normal equations that two stars share, except for fixed positions."""
    if p.is_pinned and link.other.is_pinned:
        sum_products(p, link, 1, 1, block, stride)
    elif p.is_pinned:
        sum_products(p, link, 1, 3, block, stride)
    elif link.other.is_pinned:
        sum_products(p, link, 3, 1, block, stride)
    else:
        sum_products(p, link, 3, 3, block, stride)


cdef enum:
    BY_NOISE = 0, BY_SKY = 3, CHI2 = 6, PHOTONS, ABSOLUTE, FREEDOM, EXCESS, CONTRAST, LOST


cdef inline void summarize_patch(const Patch* p, const double* covariance, double unit, double* variance) noexcept nogil:
    """The quality of the fit in the star's own aperture, and what this patch adds to its errors.

    The taper is no inverse variance, so the errors come from each pixel's influence on the
    parameters, and the degrees of freedom from its leverage.
    """
    cdef float inverse[9]
    cdef Floats sums[13]
    cdef double totals[12]
    cdef Floats own[3]
    cdef Floats taper, weight, noise, model, influence, leverage
    cdef const Pixels* pixels = p.pixels
    cdef double* quality = p.quality
    cdef float one = 1
    cdef Py_ssize_t a, j, v
    for a in range(9):
        inverse[a] = covariance[a]
    for a in range(13):
        sums[a] = every_float(0)
    for v in range(p.vectors):
        for j in range(p.size):
            for a in range(3):
                own[a] = plane(p, p.planes, a, v, j)[0]
            noise = pixels.variance + positive(pixels.light - pixels.residual) * p.image.poisson
            leverage = every_float(0)
            for a in range(3):
                influence = pixels.weight * (
                    own[0] * inverse[3 * a] + own[1] * inverse[3 * a + 1] + own[2] * inverse[3 * a + 2])
                sums[<int>BY_NOISE + a] += influence * influence * noise
                sums[<int>BY_SKY + a] += influence
                leverage += own[a] * influence
            taper = plane(p, p.planes, TAPER, v, j)[0] * pixels.good
            model, weight = own[0] * p.flux, taper / noise
            sums[<int>LOST] += plane(p, p.planes, TAPER, v, j)[0] - taper
            sums[<int>FREEDOM] += taper * (one - leverage)
            sums[<int>CHI2] += weight * pixels.residual * pixels.residual
            sums[<int>PHOTONS] += weight * magnitude(model) * (one - leverage)
            sums[<int>ABSOLUTE] += taper * magnitude(pixels.residual)
            weight = taper * own[0] * own[0]
            sums[<int>EXCESS] += weight * pixels.residual
            sums[<int>CONTRAST] += weight * model
            pixels += 1
    for a in range(3):
        four_sums(&sums[4 * a], &totals[4 * a])
    for a in range(3):
        variance[a] += totals[<int>BY_NOISE + a]
        variance[a] += totals[<int>BY_SKY + a] ** 2 * p.stamp.sky_variance / (unit * unit)
    quality[0] = totals[<int>ABSOLUTE] / fabs(p.flux * p.stamp.ratio)
    quality[1] = totals[<int>CHI2] / totals[<int>FREEDOM]
    quality[2] = totals[<int>PHOTONS] / totals[<int>FREEDOM] / unit
    quality[3], quality[4] = totals[<int>EXCESS] / totals[<int>CONTRAST], float_sum(sums[<int>LOST])
