# cython: language_level=3
"""Numbers side by side, which the processor handles in one instruction.

Cython takes a vector for a plain number and writes C's operators, which GCC and Clang apply to
every lane. Other compilers get vectors of one lane, as does any with -DEPSFASTROM_NO_VECTORS.
"""

cdef extern from *:
    """
    #include <limits.h>
    #include <math.h>

    #if defined(__GNUC__) && !defined(EPSFASTROM_NO_VECTORS)
    #define LANES 4
    #define FLOAT_LANES 8
    typedef double Doubles __attribute__((vector_size(32), aligned(8), may_alias));
    typedef float Floats __attribute__((vector_size(32), aligned(4), may_alias));
    typedef int FloatBits __attribute__((vector_size(32)));
    #define every(x) ((Doubles){x, x, x, x})
    #define every_float(x) ((Floats){x, x, x, x, x, x, x, x})
    #define counting(x) ((Floats){0, 1, 2, 3, 4, 5, 6, 7} + (float)(x))
    #define magnitude(v) ((Floats)((FloatBits)(v) & INT_MAX))
    #define where_less(a, b, v) ((Floats)((FloatBits)(v) & ((a) < (b))))
    #define whole(v) __builtin_convertvector(__builtin_convertvector(v, FloatBits), Floats)
    #define look_up(table, v) ({ \\
        FloatBits k_ = __builtin_convertvector(v, FloatBits); const float* t_ = (table); \\
        (Floats){t_[k_[0]], t_[k_[1]], t_[k_[2]], t_[k_[3]], t_[k_[4]], t_[k_[5]], t_[k_[6]], t_[k_[7]]}; })

    /* The compiler makes one instruction of each of these loops. */
    #define each_lane(a, b, formula) ({ \\
        Floats a_ = (a), b_ = (b), c_; \\
        _Pragma("GCC unroll 1") for (int k_ = 0; k_ < 8; k_++) c_[k_] = formula; \\
        (void)b_; c_; })
    #define root(v) each_lane(v, every_float(0), sqrtf(a_[k_]))
    #define larger(a, b) each_lane(a, b, a_[k_] > b_[k_] ? a_[k_] : b_[k_])
    #define smaller(a, b) each_lane(a, b, a_[k_] < b_[k_] ? a_[k_] : b_[k_])

    #if defined(__clang__)
    #define shuffled __builtin_shufflevector
    #else
    #define shuffled(a, b, ...) __builtin_shuffle(a, b, (FloatBits){__VA_ARGS__})
    #endif
    #define pair_sums(a, b) \\
        (shuffled(a, b, 0, 2, 8, 10, 4, 6, 12, 14) + shuffled(a, b, 1, 3, 9, 11, 5, 7, 13, 15))
    #define four_sums(v, out) { \\
        Floats l_ = pair_sums((v)[0], (v)[1]), r_ = pair_sums((v)[2], (v)[3]); \\
        l_ = pair_sums(l_, r_); \\
        l_ += shuffled(l_, l_, 4, 5, 6, 7, 0, 1, 2, 3); \\
        *(Doubles*)(out) = (Doubles){l_[0], l_[1], l_[2], l_[3]}; }
    #define float_sum(v) ({ \\
        Floats l_ = (v); \\
        l_ += shuffled(l_, l_, 4, 5, 6, 7, 0, 1, 2, 3); \\
        l_ += shuffled(l_, l_, 2, 3, 0, 1, 6, 7, 4, 5); \\
        l_[0] + l_[1]; })
    #else
    #define LANES 1
    #define FLOAT_LANES 1
    typedef double Doubles;
    typedef float Floats;
    #define every(x) (x)
    #define every_float(x) (x)
    #define counting(x) ((float)(x))
    #define magnitude fabsf
    #define where_less(a, b, v) ((a) < (b) ? (v) : 0)
    #define whole(v) ((float)(int)(v))
    #define look_up(table, v) ((table)[(int)(v)])
    #define root sqrtf
    #define larger(a, b) ((a) > (b) ? (a) : (b))
    #define smaller(a, b) ((a) < (b) ? (a) : (b))
    #define four_sums(v, out) { for (int k_ = 0; k_ < 4; k_++) (out)[k_] = (v)[k_]; }
    #define float_sum(v) (v)
    #endif

    /* A function that returns `cloned` is compiled twice, with all that it calls, and the loader
       picks the copy with AVX and fused multiply-add where the processor has them. */
    #if defined(__x86_64__) && defined(__GLIBC__) && LANES > 1 && !defined(__clang__)
    #pragma GCC diagnostic ignored "-Wpsabi" /* No vector is passed: all such calls are inlined. */
    #define cloned __attribute__((flatten, target_clones("fma", "default"))) void
    #else
    #define cloned void
    #endif
    """
    enum:
        LANES, FLOAT_LANES
    ctypedef double Doubles
    ctypedef float Floats
    ctypedef void cloned

    Doubles every(double x) noexcept nogil
    Floats every_float(float x) noexcept nogil
    Floats counting(float first) noexcept nogil  # first, first + 1, ...
    Floats magnitude(Floats v) noexcept nogil
    Floats where_less(Floats a, Floats b, Floats v) noexcept nogil  # v where a < b, else 0
    Floats whole(Floats v) noexcept nogil  # rounded toward 0
    Floats look_up(const float* table, Floats index) noexcept nogil
    Floats root(Floats v) noexcept nogil
    Floats larger(Floats a, Floats b) noexcept nogil  # b where either is NaN
    Floats smaller(Floats a, Floats b) noexcept nogil
    void four_sums(const Floats* vectors, double* out) noexcept nogil  # each over its lanes
    float float_sum(Floats v) noexcept nogil


cdef inline Floats* at(const float* values, Py_ssize_t index) noexcept nogil:
    """The vector that starts at any element of an array."""
    return <Floats*>&values[index]


cdef inline Floats between(Py_ssize_t start, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    """1 in the lanes, counted from `start`, that lie from first to last, and 0 in the others."""
    cdef Floats lane = counting(0), low = every_float(first - start - 1), high = every_float(last - start + 1)
    cdef Floats above = where_less(low, lane, every_float(1))
    return where_less(lane, high, above)


cdef inline Floats positive(Floats v) noexcept nogil:
    return larger(v, every_float(0))
