/* The two filters that shift a window by a fraction of a pixel, for BLOCK rows at a time. Between
 * them, the rows' vectors lie side by side: band, row. */
enum { MAX_TAPS = 8, BLOCK = 4, SPARE = (MAX_TAPS + LANES - 2) / LANES };
enum { SET, ADD, DOT }; /* the last two may be joined */

/* Vectors in rows and bands, which are these many floats apart. */
typedef struct {
    float *at;
    int64_t row, band;
} Block;

INLINE vec *vector_of(const Block block, int64_t row, int64_t band) {
    return (vec *)(block.at + row * block.row + band * block.band);
}

/* For a shift by whole pixels. */
INLINE void copy_block(const Block from, const Block to, int64_t rows, int64_t bands,
                       const int action) {
    for (int64_t row = 0; row < rows; row++)
        for (int64_t band = 0; band < bands; band++) {
            __builtin_prefetch(vector_of(from, row + 2 * BLOCK, band));
            if (action == ADD) __builtin_prefetch(vector_of(to, row + 2 * BLOCK, band), 1);
            if (action == ADD) *vector_of(to, row, band) += *vector_of(from, row, band);
            else *vector_of(to, row, band) = *vector_of(from, row, band);
        }
}

INLINE void broadcast(vec *weights, const float *taps, const int backwards) {
#pragma GCC unroll 8
    for (int tap = 0; tap < MAX_TAPS; tap++)
        weights[tap] = ZERO + taps[backwards ? MAX_TAPS - 1 - tap : tap];
}

/* Each row is loaded once for the whole block. So it reads up to BLOCK - 1 rows past a window. */
INLINE void filter_down(const Block from, const float *taps, vec *to, int64_t bands,
                        const int backwards) {
    vec weights[MAX_TAPS];
    broadcast(weights, taps, backwards);
    for (int64_t band = 0; band < bands; band++) {
        vec sums[BLOCK] = {ZERO};
#pragma GCC unroll 16
        for (int i = 0; i < BLOCK + MAX_TAPS - 1; i++) {
            const vec *value = vector_of(from, i - backwards * (MAX_TAPS - 1), band);
            if (i < BLOCK) __builtin_prefetch((float *)value + (BLOCK + MAX_TAPS) * from.row);
#pragma GCC unroll 4
            for (int row = 0; row < BLOCK; row++)
                if (i >= row && i - row < MAX_TAPS) sums[row] += *value * weights[i - row];
        }
#pragma GCC unroll 4
        for (int row = 0; row < BLOCK; row++) to[band * BLOCK + row] = sums[row];
    }
}

/* The vector that begins at this lane of a row. A load that straddles two fresh stores stalls. */
INLINE vec from_lane(const vec *row, const int first) {
    const vec *left = row + first / LANES * BLOCK;
    if (first % LANES == 0) return *left;
#if LANES == 16 /* unlike a permutation, this overwrites neither vector */
#define ALIGNED(n) case n: return (vec)_mm512_alignr_epi32((__m512i)left[BLOCK], (__m512i)left[0], n);
#define FIVE_ALIGNED(n) ALIGNED(n) ALIGNED(n + 1) ALIGNED(n + 2) ALIGNED(n + 3) ALIGNED(n + 4)
    switch (first % LANES) { FIVE_ALIGNED(1) FIVE_ALIGNED(6) FIVE_ALIGNED(11) }
    __builtin_unreachable();
#elif defined __clang__
    const vec pair[2] = {left[0], left[BLOCK]};
    return *(const vec *)((const float *)pair + first % LANES);
#else
    ivec lanes;
    for (int lane = 0; lane < LANES; lane++) lanes[lane] = first % LANES + lane;
    return __builtin_shuffle(left[0], left[BLOCK], lanes);
#endif
}

/* It sets `to` from the taps ahead. Or it takes those behind, as the adjoint does, and adds to
 * `to`. With DOT it returns the product of `values` with what `dot_taps` give. Either way it reads
 * SPARE bands more. */
INLINE vec filter_across(const vec *from, const float *taps, const Block to, const float *dot_taps,
                         const Block values, int64_t rows, int64_t bands, const int action) {
    const int first = action == SET ? 0 : SPARE * LANES - (MAX_TAPS - 1);
    vec weights[MAX_TAPS], dot_weights[MAX_TAPS], product = ZERO;
    if (action != DOT) broadcast(weights, taps, action != SET);
    if (action & DOT) broadcast(dot_weights, dot_taps, 1);
    for (int64_t row = 0; row < rows; row++)
        for (int64_t band = 0; band < bands; band++) {
            vec sum = ZERO, dot_sum = ZERO;
#pragma GCC unroll 8
            for (int tap = 0; tap < MAX_TAPS; tap++) {
                const vec value = from_lane(from + band * BLOCK + row, first + tap);
                if (action != DOT) sum = tap ? sum + weights[tap] * value : weights[0] * value;
                if (action & DOT) dot_sum = tap ? dot_sum + dot_weights[tap] * value : dot_weights[0] * value;
            }
            if (action & ADD) __builtin_prefetch(vector_of(to, row + BLOCK, band), 1);
            if (action == SET) *vector_of(to, row, band) = sum;
            if (action & ADD) *vector_of(to, row, band) += sum;
            if (action & DOT) product += *vector_of(values, row, band) * dot_sum;
        }
    return product;
}
