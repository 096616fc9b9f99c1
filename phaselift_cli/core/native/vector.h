/* Vectors of LANES floats, in the GCC and Clang vector extensions. */
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#define INLINE static inline __attribute__((always_inline))

/* Aligned as floats only, so that any NumPy array may be read as vectors. */
typedef float vec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int32_t ivec __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef struct { vec re, im; } cvec;

#if LANES == 16
#define LOW 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23
#define HIGH 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31
#define EVEN 0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30
#define ODD 1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27, 29, 31
#elif LANES == 8
#define LOW 0, 8, 1, 9, 2, 10, 3, 11
#define HIGH 4, 12, 5, 13, 6, 14, 7, 15
#define EVEN 0, 2, 4, 6, 8, 10, 12, 14
#define ODD 1, 3, 5, 7, 9, 11, 13, 15
#else
#define LOW 0, 4, 1, 5
#define HIGH 2, 6, 3, 7
#define EVEN 0, 2, 4, 6
#define ODD 1, 3, 5, 7
#endif

#ifdef __clang__
#define SHUFFLE(a, b, order) __builtin_shufflevector(a, b, order)
#else
#define SHUFFLE(a, b, order) __builtin_shuffle(a, b, (ivec){order})
#endif

static const vec ZERO = {0};

INLINE int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE int64_t larger(int64_t a, int64_t b) { return a > b ? a : b; }

INLINE cvec add(cvec a, cvec b) { return (cvec){a.re + b.re, a.im + b.im}; }
INLINE cvec subtract(cvec a, cvec b) { return (cvec){a.re - b.re, a.im - b.im}; }
INLINE cvec scaled(cvec a, vec factor) { return (cvec){a.re * factor, a.im * factor}; }
INLINE vec power(cvec a) { return a.re * a.re + a.im * a.im; }

INLINE cvec product(cvec a, cvec b) {
    return (cvec){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

INLINE cvec rotated(cvec a, float re, float im) {
    return (cvec){a.re * re - a.im * im, a.re * im + a.im * re};
}

/* Between split vectors and NumPy's interleaved complex numbers. */
INLINE cvec load_complex(const vec *pair) {
    return (cvec){SHUFFLE(pair[0], pair[1], EVEN), SHUFFLE(pair[0], pair[1], ODD)};
}

INLINE void store_complex(vec *pair, cvec a) {
    pair[0] = SHUFFLE(a.re, a.im, LOW);
    pair[1] = SHUFFLE(a.re, a.im, HIGH);
}

INLINE vec where(ivec condition, vec yes, vec no) {
    return (vec)((condition & (ivec)yes) | (~condition & (ivec)no));
}

INLINE vec at_least(vec a, float floor) { return where(a > floor, a, ZERO + floor); }

INLINE vec root(vec a) {
#if LANES == 16
    return _mm512_sqrt_ps(a);
#elif LANES == 8
    return _mm256_sqrt_ps(a);
#else
    for (int lane = 0; lane < LANES; lane++) a[lane] = __builtin_sqrtf(a[lane]);
    return a;
#endif
}

/* 2 artanh s = 2 s + s q artanh_tail(q), for q = s^2 up to 0.03. */
INLINE vec artanh_tail(vec q) { return 2.f / 3 + q * (2.f / 5 + q * (2.f / 7 + q * (2.f / 9))); }

/* For positive a = 2^e m with m near 1: e log 2 plus the series of 2 artanh((m-1)/(m+1)). */
INLINE vec logarithm(vec a) {
    ivec exponent = ((ivec)a - 0x3f3504f3) >> 23;
    vec mantissa = (vec)((ivec)a - exponent * (1 << 23));
    vec s = (mantissa - 1) / (mantissa + 1), q = s * s;
    return __builtin_convertvector(exponent, vec) * 0.69314718f + s * (2 + q * artanh_tail(q));
}

INLINE double total(vec a) {
    double sum = 0;
    for (int lane = 0; lane < LANES; lane++) sum += a[lane];
    return sum;
}

INLINE void transpose_part(const vec *from, vec *to) {
    vec a[LANES], b[LANES];
#pragma GCC unroll 16
    for (int i = 0; i < LANES; i++) a[i] = from[2 * i];
#pragma GCC unroll 4
    for (int round = 1; round < LANES; round *= 2) {
#pragma GCC unroll 16
        for (int i = 0; i < LANES / 2; i++) {
            b[2 * i] = SHUFFLE(a[i], a[i + LANES / 2], LOW);
            b[2 * i + 1] = SHUFFLE(a[i], a[i + LANES / 2], HIGH);
        }
#pragma GCC unroll 16
        for (int i = 0; i < LANES; i++) a[i] = b[i];
    }
#pragma GCC unroll 16
    for (int i = 0; i < LANES; i++) to[2 * i] = a[i];
}

/* A square of LANES x LANES complex numbers. */
INLINE void transpose(const cvec *from, cvec *to) {
    transpose_part(&from->re, &to->re);
    transpose_part(&from->im, &to->im);
}
