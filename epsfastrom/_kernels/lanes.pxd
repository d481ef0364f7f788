# cython: language_level=3
"""Numbers side by side, which the processor handles in one instruction.

Cython takes a vector for a plain number and writes C's operators, which GCC and Clang apply to
every lane. Other compilers get vectors of one lane.
"""

cdef extern from *:
    """
    #include <limits.h>
    #include <math.h>

    #if defined(__GNUC__)
    #define LANES 4
    #define FLOAT_LANES 8
    typedef double Doubles __attribute__((vector_size(32), aligned(8), may_alias));
    typedef float Floats __attribute__((vector_size(32), aligned(4), may_alias));
    typedef int FloatBits __attribute__((vector_size(32)));
    #define every(x) ((Doubles){x, x, x, x})
    #define every_float(x) ((Floats){x, x, x, x, x, x, x, x})
    #define magnitude(v) ((Floats)((FloatBits)(v) & INT_MAX))
    #define root(v) ((Floats){sqrtf((v)[0]), sqrtf((v)[1]), sqrtf((v)[2]), sqrtf((v)[3]), \\
        sqrtf((v)[4]), sqrtf((v)[5]), sqrtf((v)[6]), sqrtf((v)[7])})
    #define counting(x) ((Floats){0, 1, 2, 3, 4, 5, 6, 7} + (float)(x))
    #define where_less(a, b, v) ((Floats)((FloatBits)(v) & ((a) < (b))))
    #define larger(a, b) ((Floats)(((FloatBits)(a) & ((a) > (b))) | ((FloatBits)(b) & ~((a) > (b)))))
    #define whole(v) __builtin_convertvector(__builtin_convertvector(v, FloatBits), Floats)
    #define look_up(table, v) ({ \\
        FloatBits k_ = __builtin_convertvector(v, FloatBits); const float* t_ = (table); \\
        (Floats){t_[k_[0]], t_[k_[1]], t_[k_[2]], t_[k_[3]], t_[k_[4]], t_[k_[5]], t_[k_[6]], t_[k_[7]]}; })
    #define lane_sum(v) (((v)[0] + (v)[2]) + ((v)[1] + (v)[3]))
    #define float_sum(v) (lane_sum(v) + (((v)[4] + (v)[6]) + ((v)[5] + (v)[7])))
    #else
    #define LANES 1
    #define FLOAT_LANES 1
    typedef double Doubles;
    typedef float Floats;
    #define every(x) (x)
    #define every_float(x) (x)
    #define magnitude fabsf
    #define root sqrtf
    #define counting(x) ((float)(x))
    #define where_less(a, b, v) ((a) < (b) ? (v) : 0)
    #define larger(a, b) ((a) > (b) ? (a) : (b))
    #define whole(v) ((float)(int)(v))
    #define look_up(table, v) ((table)[(int)(v)])
    #define lane_sum(v) (v)
    #define float_sum(v) (v)
    #endif

    /* A function that returns `cloned` is compiled twice, with all that it calls, and the loader
       picks the AVX2 copy where the processor has it. Without fused multiply-add, both copies
       round alike. */
    #if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
    #pragma GCC diagnostic ignored "-Wpsabi" /* No vector is passed: all such calls are inlined. */
    #define cloned __attribute__((flatten, target_clones("avx2", "default"))) void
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
    Floats magnitude(Floats v) noexcept nogil
    Floats root(Floats v) noexcept nogil
    Floats counting(float first) noexcept nogil  # first, first + 1, ...
    Floats where_less(Floats a, Floats b, Floats v) noexcept nogil  # v where a < b, else 0
    Floats larger(Floats a, Floats b) noexcept nogil
    Floats whole(Floats v) noexcept nogil  # rounded toward 0
    Floats look_up(const float* table, Floats index) noexcept nogil
    float float_sum(Floats v) noexcept nogil


cdef inline Floats* at(const float* values, Py_ssize_t index) noexcept nogil:
    """The vector that starts at any element of an array."""
    return <Floats*>&values[index]


cdef inline Floats between(Py_ssize_t start, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
    """1 in the lanes, counted from `start`, that lie from first to last, and 0 in the others."""
    cdef Floats lane = counting(0), low = every_float(first - start - 1), high = every_float(last - start + 1)
    cdef Floats above = where_less(low, lane, every_float(1))
    return where_less(lane, high, above)


cdef inline Floats smaller(Floats a, Floats b) noexcept nogil:
    a, b = -a, -b
    return -larger(a, b)
