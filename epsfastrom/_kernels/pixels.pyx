# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False
"""What lies around each star: its sky and its stamp."""

import numpy as np

from libc.math cimport INFINITY, NAN

from epsfastrom._kernels.lanes cimport (
    FLOAT_LANES, Floats, at, cloned, every_float, float_sum, four_sums, larger, magnitude,
    positive, smaller,
)

cdef enum:
    MODE_STEPS = 4
    TOGETHER = 8  # Annuli that take each step in turn, so that none waits for its own last result.

# The biweight ends at WINDOW sigma. Under it, a Gaussian keeps KEPT_VARIANCE of its variance, and
# the mode of n pixels has an error of MODE_ERROR sigma / sqrt(n).
cdef double WINDOW = 3.5, KEPT_VARIANCE = 0.7118, MODE_ERROR = 1.09


cdef struct Annulus:
    float* values
    float* work
    Py_ssize_t n
    float start, unit, mode
    double variance


cdef struct Outline:
    # The pixels of an annulus, also as runs along rows that are at most a vector long.
    const Py_ssize_t* dx
    const Py_ssize_t* dy
    const Py_ssize_t* run_start
    const Py_ssize_t* run_length
    Py_ssize_t size, n_runs, reach


cdef inline void gather(
    const float* image, Py_ssize_t nx, Py_ssize_t ny, Py_ssize_t x, Py_ssize_t y, const Outline* outline,
    Annulus* annulus,
) noexcept nogil:
    """Copy the pixels that are on the image and not NaN."""
    cdef float* values = annulus.values
    cdef Py_ssize_t p, i, j, n = 0, reach = outline.reach
    cdef Floats run, poison = every_float(0)
    if reach <= x < nx - reach and y >= reach and (y + reach) * nx + x + reach + FLOAT_LANES <= nx * ny:
        image += y * nx + x
        for p in range(outline.n_runs):
            at(values, n)[0] = run = at(image, outline.run_start[p])[0]
            poison += run
            n += outline.run_length[p]
        if float_sum(poison) != float_sum(poison):
            n = 0
            for p in range(outline.size):
                values[n] = values[p]
                n += values[p] == values[p]
    else:
        for p in range(outline.size):
            i, j = x + outline.dx[p], y + outline.dy[p]
            if 0 <= i < nx and 0 <= j < ny:
                values[n] = image[j * nx + i]
                n += values[n] == values[n]
    annulus.n = n


cdef inline void rough_medians(Annulus* annuli, Py_ssize_t count, bint spread, float* medians) noexcept nogil:
    """Medians of three, repeated: robust, and free of the branches that slow a selection.

    They are those of the values or, with `spread`, of what stands in the annuli's `work`.
    """
    cdef float* values[TOGETHER]
    cdef float* out[TOGETHER]
    cdef Py_ssize_t left[TOGETHER]
    cdef Py_ssize_t i, k, n
    cdef Floats a, b, c
    cdef bint busy = True
    for k in range(count):
        values[k], left[k] = annuli[k].work if spread else annuli[k].values, annuli[k].n
        out[k] = annuli[k].work + annuli[k].n + FLOAT_LANES
    while busy:
        busy = False
        for k in range(count):
            if left[k] < 3:
                continue
            i, n = 0, left[k] // 3
            while i < n:
                a, b, c = at(values[k], i)[0], at(values[k], i + n)[0], at(values[k], i + 2 * n)[0]
                at(out[k], i)[0] = larger(smaller(a, b), smaller(larger(a, b), c))
                i += FLOAT_LANES
            values[k], out[k], left[k] = out[k], out[k] + i, n
            busy |= n >= 3
    for k in range(count):
        medians[k] = 0.5 * (values[k][0] + values[k][max(left[k] - 1, 0)])


cdef inline void standardize(Annulus* annuli, Py_ssize_t count) noexcept nogil:
    """Give the values a rough median of 0 and a rough scatter of 1, and fill their last vector."""
    cdef float start[TOGETHER]
    cdef float spread[TOGETHER]
    cdef Floats far = every_float(1e6)
    cdef Annulus* a
    cdef float inverse
    cdef Py_ssize_t i, k
    rough_medians(annuli, count, False, start)
    for k in range(count):
        a = &annuli[k]
        for i in range((a.n + FLOAT_LANES - 1) // FLOAT_LANES):
            (<Floats*>a.work)[i] = magnitude((<Floats*>a.values)[i] - start[k])
    rough_medians(annuli, count, True, spread)
    for k in range(count):
        a = &annuli[k]
        a.start, a.unit = start[k], 1.4826 * spread[k] if spread[k] > 1e-37 else 0
        a.mode, a.variance, inverse = 0, 1, 1 / a.unit
        for i in range((a.n + FLOAT_LANES - 1) // FLOAT_LANES):
            (<Floats*>a.values)[i] = larger(smaller(((<Floats*>a.values)[i] - start[k]) * inverse, far), -far)
        at(a.values, a.n)[0] = far


cdef inline void climb(Annulus* a) noexcept nogil:
    """A step toward the peak of the smoothed histogram."""
    cdef Floats sums[4]
    cdef double totals[4]
    cdef Floats offset, square, weight
    cdef float one = 1, mode = a.mode, reach = 1 / (WINDOW * WINDOW * a.variance)
    cdef Py_ssize_t i
    for i in range(4):
        sums[i] = every_float(0)
    for i in range((a.n + FLOAT_LANES - 1) // FLOAT_LANES):
        offset = (<Floats*>a.values)[i] - mode
        square = offset * offset
        weight = positive(one - square * reach)
        weight *= weight
        sums[0] += weight
        sums[1] += weight * offset
        sums[2] += weight * square
    four_sums(sums, totals)
    cdef double share = 1 / totals[0], shift = totals[1] * share
    if totals[0] > 0:
        a.mode += <float>shift
        a.variance = max((totals[2] * share - shift * shift) * (1 / KEPT_VARIANCE), 1e-4)


cdef cloned find_modes(
    const float* image, Py_ssize_t nx, Py_ssize_t ny, const Py_ssize_t* x, const Py_ssize_t* y,
    Py_ssize_t count, const Outline* outline, Py_ssize_t fewest, Annulus* annuli, double* modes,
    double* variances,
) noexcept nogil:
    cdef Py_ssize_t k, _step
    cdef Annulus* a
    for k in range(count):
        gather(image, nx, ny, x[k], y[k], outline, &annuli[k])
    standardize(annuli, count)
    for _step in range(MODE_STEPS):
        for k in range(count):
            climb(&annuli[k])
    for k in range(count):
        a = &annuli[k]
        modes[k] = a.start + <double>a.unit * a.mode if a.n >= fewest else NAN
        variances[k] = (MODE_ERROR * a.unit) ** 2 * a.variance / a.n if a.n >= fewest else NAN


def annulus_mode(
    const float[:, ::1] image, x, y, const Py_ssize_t[::1] dx, const Py_ssize_t[::1] dy, Py_ssize_t fewest
):
    """The mode of the pixels at offsets (dx, dy) from each (x, y), and its variance. NaN is bad."""
    cdef const Py_ssize_t[::1] columns = np.ascontiguousarray(x), rows = np.ascontiguousarray(y)
    cdef Py_ssize_t k, size = dx.shape[0], n = columns.shape[0], nx = image.shape[1], n_runs = 0, reach = 0
    cdef Py_ssize_t[:, ::1] runs = np.zeros((2, size), np.intp)
    for k in range(size):
        reach = max(reach, abs(dx[k]), abs(dy[k]))
        if k == 0 or dy[k] != dy[k - 1] or dx[k] != dx[k - 1] + 1 or runs[1, n_runs - 1] == FLOAT_LANES:
            runs[0, n_runs] = dy[k] * nx + dx[k]
            n_runs += 1
        runs[1, n_runs - 1] += 1
    cdef Outline outline = Outline(&dx[0], &dy[0], &runs[0, 0], &runs[1, 0], size, n_runs, reach)
    # The medians of each round follow those of the last, in whole vectors.
    cdef Py_ssize_t room = (size // 16 + 8) * 16
    cdef float[::1] memory = np.zeros(3 * TOGETHER * room + 16, np.float32)
    cdef float* aligned = <float*>((<size_t>&memory[0] + 63) & ~<size_t>63)
    cdef Annulus annuli[TOGETHER]
    for k in range(TOGETHER):
        annuli[k].values, annuli[k].work = &aligned[3 * k * room], &aligned[(3 * k + 1) * room]
    results = np.empty(n), np.empty(n)
    cdef double[::1] modes = results[0], variances = results[1]
    with nogil:
        k = 0
        while k < n:
            find_modes(
                &image[0, 0], nx, image.shape[0], &columns[k], &rows[k], min(n - k, TOGETHER), &outline,
                max(fewest, 1), annuli, &modes[k], &variances[k],
            )
            k += TOGETHER
    return results


cdef struct Source:
    const float* singles  # the data, unless they are in `doubles`
    const double* doubles
    const float* residual
    const unsigned char* mask
    const double* variance  # or NULL
    Py_ssize_t nx, ny
    double scale  # on variances
    float base_variance, poisson  # with that scale


cdef inline void cut_run(
    const Source* s, Py_ssize_t k, Py_ssize_t n, float sky, float* values, float* variances
) noexcept nogil:
    """Fill a vector, from n pixels that start at k."""
    cdef Floats data = every_float(0), residual = data, stated = data, expected
    cdef float least = 0.01
    cdef Py_ssize_t lane
    for lane in range(n):
        (<float*>&residual)[lane] = s.residual[k + lane]
    if s.singles != NULL:
        for lane in range(n):
            (<float*>&data)[lane] = s.singles[k + lane]
    else:
        for lane in range(n):
            (<float*>&data)[lane] = s.doubles[k + lane]
    at(values, 0)[0], expected = residual, sky + positive(data - residual)
    if s.variance == NULL:
        at(variances, 0)[0] = s.base_variance + s.poisson * expected
    else:
        for lane in range(n):
            (<float*>&stated)[lane] = s.variance[k + lane] * s.scale
        at(variances, 0)[0] = larger(stated + s.poisson * (expected - positive(data)), stated * least)


cdef cloned cut_stamp(
    const Source* s, Py_ssize_t x, Py_ssize_t y, Py_ssize_t half, float sky, double core, float* values,
    float* variances, unsigned char* bits,
) noexcept nogil:
    cdef Py_ssize_t i, j, k, lane, out = 0
    cdef bint inside = half <= x < s.nx - half and half <= y and (
        (y + half) * s.nx + x + half + FLOAT_LANES <= s.nx * s.ny)
    cdef unsigned char masks[FLOAT_LANES]
    cdef unsigned char masked = 0
    # Whole vectors, each of which overhangs into the next row until that is written.
    if inside:
        for lane in range(FLOAT_LANES):
            masks[lane] = 0
        for j in range(y - half, y + half + 1):
            i = 0
            while i <= 2 * half:
                k = j * s.nx + x - half + i
                cut_run(s, k, FLOAT_LANES, sky, &values[out + i], &variances[out + i])
                for lane in range(FLOAT_LANES):
                    masks[lane] |= s.mask[k + lane]
                i += FLOAT_LANES
            out += 2 * half + 1
        for lane in range(FLOAT_LANES):
            masked |= masks[lane]
        if not masked:
            return
    out = 0
    for j in range(y - half, y + half + 1):
        for i in range(x - half, x + half + 1):
            if not (0 <= j < s.ny and 0 <= i < s.nx):
                values[out], variances[out] = 0, INFINITY
            elif s.mask[j * s.nx + i]:
                values[out], variances[out] = 0, INFINITY
                if (i - x) * (i - x) + (j - y) * (j - y) <= core * core:
                    bits[0] |= s.mask[j * s.nx + i]
            elif not inside:
                cut_run(s, j * s.nx + i, 1, sky, &values[out], &variances[out])
            out += 1


def cut(
    data, const float[:, ::1] residual, const unsigned char[:, ::1] mask, const double[:, ::1] variance,
    double base_variance, double poisson, const Py_ssize_t[:] x, const Py_ssize_t[:] y,
    const double[:] sky, const Py_ssize_t[:] half, double core, double scale,
):
    """Square stamps of the residual and of `scale` times its variance, in single precision.

    They follow each other in flat arrays, which end in 8 spare elements. The variance is that
    expected of the sky plus the model, which is data - residual. A pixel that is masked or off the
    image has the value 0 and an infinite variance. The third result holds the mask bits within
    `core` of each centre.
    """
    cdef Source source = Source(
        NULL, NULL, &residual[0, 0], &mask[0, 0], NULL, residual.shape[1], residual.shape[0], scale,
        base_variance * scale, poisson * scale,
    )
    cdef const float[:, ::1] singles
    cdef const double[:, ::1] doubles
    if data.dtype == np.float32:
        singles = data
        source.singles = &singles[0, 0]
    else:
        doubles = data
        source.doubles = &doubles[0, 0]
    if variance is not None:
        source.variance = &variance[0, 0]
    cdef Py_ssize_t k, n = x.shape[0], total = 0
    for k in range(n):
        total += (2 * half[k] + 1) ** 2
    results = np.empty(total + 8, np.float32), np.empty(total + 8, np.float32), np.zeros(n, np.uint8)
    cdef float[::1] values = results[0], variances = results[1]
    cdef unsigned char[::1] bits = results[2]
    with nogil:
        total = 0
        for k in range(n):
            cut_stamp(
                &source, x[k], y[k], half[k], sky[k] if sky[k] > 0 else 0, core, &values[total],
                &variances[total], &bits[k],
            )
            total += (2 * half[k] + 1) ** 2
        for k in range(total, total + 8):
            values[k], variances[k] = 0, INFINITY
    return results
