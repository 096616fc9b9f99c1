/* Windows of a scan's image and probe: cut out at fractional corners, and added back.
 *
 * Frames add to a plane in the order in which they were handed out, so the rounding is the
 * same for any number of threads. Each of its PARTS has its own turn, so that several frames
 * can add at once.
 */
#include <sched.h>

enum { MAX_TAPS = 8, MARGIN = 8, PARTS = 8, CACHE_LINE = 8 /* counters */ };

typedef struct {
    int64_t rows, stride, taps;
    float *values, *gradient; /* row, real or imaginary part, `stride` columns */
    const float *inside;      /* for each column: 0 in the margin, else 1 */
    const int64_t *corners;   /* frame, axis: where the first tap lies */
    const float *weights;     /* frame, axis, weight or its derivative, tap */
    int64_t *turns;
} Plane;

/* Rows of `bands` vectors, `stride` apart, with MAX_TAPS rows of zeros above and below. */
typedef struct {
    int64_t rows, columns, bands, stride;
    cvec *at;
} Window;

INLINE int64_t whole_vectors(int64_t count) { return (count + LANES - 1) / LANES; }
INLINE int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE int64_t larger(int64_t a, int64_t b) { return a > b ? a : b; }
INLINE int64_t part_start(const Plane *plane, int64_t part) { return plane->rows * part / PARTS; }

INLINE void await_count(const int64_t *counter, int64_t count) {
    for (int spins = 0; __atomic_load_n(counter, __ATOMIC_ACQUIRE) < count; spins++)
        if (spins > 2000) sched_yield();
}

INLINE void count_up(int64_t *counter) { __atomic_fetch_add(counter, 1, __ATOMIC_RELEASE); }

INLINE vec filtered(const float *first, int64_t stride, const vec *weights, const int taps) {
    vec sum = weights[0] * *(const vec *)first;
#pragma GCC unroll 8
    for (int tap = 1; tap < taps; tap++) sum += weights[tap] * *(const vec *)(first + tap * stride);
    return sum;
}

INLINE void spread_out(vec *to, const float *weights, const int taps) {
    for (int tap = 0; tap < taps; tap++) to[tap] = ZERO + weights[tap];
}

/* The floats of one line of `cut` and `paste`, which start MAX_TAPS floats into it. */
INLINE int64_t line_floats(int64_t columns) {
    return whole_vectors(columns + 3 * MAX_TAPS + LANES) * LANES;
}

INLINE void cut_with(const Plane plane, int64_t frame, const Window window, float *lines,
                     const int taps) {
    const int64_t *corner = plane.corners + 2 * frame, stride = plane.stride;
    const int64_t wide = whole_vectors(window.columns + taps - 1) * LANES;
    float *re = lines + MAX_TAPS, *im = re + line_floats(window.columns);
    vec down[MAX_TAPS], across[MAX_TAPS];
    if (taps > 1) {
        spread_out(down, plane.weights + 4 * taps * frame, taps);
        spread_out(across, plane.weights + 4 * taps * frame + 2 * taps, taps);
    }
    for (int64_t row = 0; row < window.rows; row++) {
        const float *from = plane.values + 2 * stride * (corner[0] + row) + corner[1];
        cvec *to = window.at + row * window.stride;
        if (taps == 1) {
            for (int64_t band = 0; band < window.bands; band++, from += LANES)
                to[band] = (cvec){*(const vec *)from, *(const vec *)(from + stride)};
            continue;
        }
        for (int64_t at = 0; at < wide; at += LANES) {
            *(vec *)(re + at) = filtered(from + at, 2 * stride, down, taps);
            *(vec *)(im + at) = filtered(from + stride + at, 2 * stride, down, taps);
        }
        for (int64_t band = 0; band < window.bands; band++)
            to[band] = (cvec){filtered(re + band * LANES, 1, across, taps),
                              filtered(im + band * LANES, 1, across, taps)};
    }
}

static void cut(const Plane *plane, int64_t frame, Window window, float *lines) {
    if (plane->taps == 1) cut_with(*plane, frame, window, lines, 1);
    else cut_with(*plane, frame, window, lines, MAX_TAPS);
}

/* Adds the adjoint of `cut` to rows [top, bottom) of the gradient. With `slopes`, it also adds
 * up the window's inner products with the derivatives of the cut along both axes. */
INLINE void paste_with(const Plane plane, int64_t frame, const Window window, float *lines,
                       int64_t top, int64_t bottom, double *slopes, const int taps) {
    const int64_t *corner = plane.corners + 2 * frame, stride = plane.stride;
    const int64_t wide = whole_vectors(window.columns + taps - 1) * LANES;
    const int64_t up = -2 * LANES * window.stride;
    float *line = lines + MAX_TAPS, *changed = line + line_floats(window.columns);
    vec weights[4][MAX_TAPS], down = ZERO, across = ZERO;
    for (int kind = 0; kind < 4 && taps > 1; kind++)
        spread_out(weights[kind], plane.weights + (4 * frame + kind) * taps, taps);
    for (int64_t half = 2 * top; half < 2 * bottom; half++) {
        const cvec *row = window.at + (half / 2 - corner[0]) * window.stride;
        const float *from = (const float *)row + half % 2 * LANES;
        const float *values = plane.values + half * stride + corner[1];
        float *to = plane.gradient + half * stride + corner[1];
        if (taps == 1) {
            for (int64_t at = 0; at < wide; at += LANES)
                *(vec *)(to + at) += *(const vec *)(from + 2 * at);
            continue;
        }
        for (int64_t at = 0; at < window.bands * LANES; at += LANES)
            *(vec *)(line + at) = filtered(from + 2 * at, up, weights[0], taps);
        for (int64_t at = 0; slopes && at < window.bands * LANES; at += LANES)
            *(vec *)(changed + at) = filtered(from + 2 * at, up, weights[1], taps);
        for (int64_t at = 0; at < wide; at += LANES)
            *(vec *)(to + at) += filtered(line + at, -1, weights[2], taps);
        for (int64_t at = 0; slopes && at < wide; at += LANES) {
            down += *(const vec *)(values + at) * filtered(changed + at, -1, weights[2], taps);
            across += *(const vec *)(values + at) * filtered(line + at, -1, weights[3], taps);
        }
    }
    if (slopes) slopes[0] += total(down), slopes[1] += total(across);
}

static void paste(const Plane *plane, int64_t frame, int64_t turn, Window window, float *lines,
                  double *slopes) {
    const int64_t first = plane->corners[2 * frame], last = first + window.rows + plane->taps - 1;
    memset(lines, 0, 2 * line_floats(window.columns) * sizeof(float));
    for (int64_t part = 0; part < PARTS; part++) {
        const int64_t top = larger(first, part_start(plane, part));
        const int64_t bottom = smaller(last, part_start(plane, part + 1));
        await_count(plane->turns + CACHE_LINE * part, turn);
        if (plane->taps == 1) paste_with(*plane, frame, window, lines, top, bottom, NULL, 1);
        else paste_with(*plane, frame, window, lines, top, bottom, slopes, MAX_TAPS);
        count_up(plane->turns + CACHE_LINE * part);
    }
}

/* Moves rows [top, bottom) against their gradient, in `count` columns, and clears it there. */
static void follow_gradient(const Plane plane, int64_t top, int64_t bottom, int64_t left,
                            int64_t count) {
    for (int64_t half = 2 * top; half < 2 * bottom; half++) {
        float *values = plane.values + half * plane.stride;
        float *gradient = plane.gradient + half * plane.stride;
        const float factor = half < 2 * MARGIN || half >= 2 * (plane.rows - MARGIN) ? 0 : 1;
        for (int64_t at = left / LANES * LANES; at < left + count; at += LANES) {
            *(vec *)(values + at) -=
                factor * *(const vec *)(plane.inside + at) * *(vec *)(gradient + at);
            *(vec *)(gradient + at) = ZERO;
        }
    }
}
