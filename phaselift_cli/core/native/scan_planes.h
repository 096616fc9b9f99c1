/* Windows of a scan's image and probe: cut out at fractional corners, and added back.
 *
 * No two threads add to the same memory at once, and the order of all sums is fixed, so the
 * rounding is the same for any number of threads.
 */
#include "scan_filters.h"

enum { PARTS = 8 };

/* The rows [top, bottom) that a run of frames meets. Its share of their gradient begins at the
 * row `first` of the plane's `shares`. */
typedef struct { int64_t top, bottom, first; } Span;

typedef struct {
    int64_t rows, columns, margin, stride, taps; /* the margin is part of the rows and columns */
    const float *given;                /* complex, without the margin */
    float *result;                     /* the same, if wanted: the last values, or their gradient */
    float *values, *shares;            /* row, real or imaginary part, `stride` columns */
    const Span *spans;                 /* for each run */
    const int64_t *corners;            /* frame, axis: where the first tap lies */
    const float *weights;              /* frame, axis, weight or its derivative, tap */
} Plane;

/* Rows of `bands` vectors, `stride` apart, with MAX_TAPS rows of zeros above and below. */
typedef struct {
    int64_t rows, columns, bands, stride;
    cvec *at;
} Window;

INLINE int64_t whole_vectors(int64_t count) { return (count + LANES - 1) / LANES; }

INLINE Span part_of(const Plane *plane, int64_t part) {
    const int64_t top = plane->rows * part / PARTS;
    return (Span){top, plane->rows * (part + 1) / PARTS, top};
}

/* The real or the imaginary parts, from this row on. */
INLINE Block block_of_window(const Window window, int64_t row, int part) {
    float *first = (float *)(window.at + row * window.stride) + part * LANES;
    return (Block){first, 2 * LANES * window.stride, 2 * LANES};
}

INLINE Block block_of_plane(const Plane *plane, float *corner, int64_t row, int part) {
    return (Block){corner + (2 * row + part) * plane->stride, 2 * plane->stride, LANES};
}

enum { DOWN, DOWN_DERIVATIVE = MAX_TAPS, ACROSS = 2 * MAX_TAPS, ACROSS_DERIVATIVE = 3 * MAX_TAPS };

static void cut(const Plane *plane, int64_t frame, const Window window) {
    const int64_t *corner = plane->corners + 2 * frame;
    const float *taps = plane->weights + 4 * plane->taps * frame;
    float *first = plane->values + 2 * plane->stride * corner[0] + corner[1];
    vec between[BLOCK * (window.bands + SPARE)] __attribute__((aligned(64)));
    for (int64_t row = 0; row < window.rows; row += BLOCK)
        for (int part = 0; part < 2; part++) {
            const int64_t rows = smaller(BLOCK, window.rows - row);
            const Block from = block_of_plane(plane, first, row, part);
            const Block to = block_of_window(window, row, part);
            if (plane->taps == 1) {
                copy_block(from, to, rows, window.bands, SET);
                continue;
            }
            filter_down(from, taps + DOWN, between, window.bands + SPARE, 0);
            filter_across(between, taps + ACROSS, to, NULL, to, rows, window.bands, SET);
        }
}

/* Where a frame's window of a plane is read: in the plane itself, unless `cut` must shift it. */
typedef struct { Block re, im; } View;

INLINE View view_of(const Plane *plane, int64_t frame, const Window window) {
    if (plane->taps > 1) return (View){block_of_window(window, 0, 0), block_of_window(window, 0, 1)};
    float *first = plane->values + 2 * plane->stride * plane->corners[2 * frame] + plane->corners[2 * frame + 1];
    return (View){block_of_plane(plane, first, 0, 0), block_of_plane(plane, first, 0, 1)};
}

INLINE cvec seen_at(const View view, int64_t row, int64_t band) {
    return (cvec){*vector_of(view.re, row, band), *vector_of(view.im, row, band)};
}

/* Adds the adjoint of `cut` to as much of a span of `target` as the window meets. With `derivatives`,
 * it also adds up the window's inner products with the derivatives of the cut along both axes. */
static void paste(const Plane *plane, int64_t frame, const Window window, float *target, Span span,
                  double *derivatives) {
    const int64_t *corner = plane->corners + 2 * frame;
    const int64_t bottom = smaller(corner[0] + window.rows + plane->taps - 1, span.bottom);
    const int64_t wide = whole_vectors(window.columns + plane->taps - 1);
    const float *taps = plane->weights + 4 * plane->taps * frame;
    vec padded[BLOCK * (window.bands + 2 * SPARE)] __attribute__((aligned(64)));
    vec *between = padded + BLOCK * SPARE, down = ZERO, across = ZERO;
    if (plane->taps > 1) memset(padded, 0, sizeof padded);
    for (int64_t row = larger(corner[0], span.top); row < bottom; row += BLOCK)
        for (int part = 0; part < 2; part++) {
            const int64_t rows = smaller(BLOCK, bottom - row), within = span.first + row - span.top;
            const Block from = block_of_window(window, row - corner[0], part);
            const Block to = block_of_plane(plane, target + corner[1], within, part);
            if (plane->taps == 1) {
                copy_block(from, to, rows, wide, ADD);
                continue;
            }
            filter_down(from, taps + DOWN, between, window.bands, 1);
            if (!derivatives) {
                filter_across(padded, taps + ACROSS, to, NULL, to, rows, wide, ADD);
                continue;
            }
            const Block values = block_of_plane(plane, plane->values + corner[1], row, part);
            across += filter_across(padded, taps + ACROSS, to, taps + ACROSS_DERIVATIVE, values, rows, wide, ADD | DOT);
            filter_down(from, taps + DOWN_DERIVATIVE, between, window.bands, 1);
            down += filter_across(padded, NULL, to, taps + ACROSS, values, rows, wide, DOT);
        }
    if (derivatives) derivatives[0] += total(down), derivatives[1] += total(across);
}

static void clear_span(const Plane *plane, float *target, Span span) {
    const int64_t width = 2 * plane->stride;
    memset(target + width * span.first, 0, (span.bottom - span.top) * width * sizeof(float));
}

INLINE void copy_rows(const Plane *plane, Span part, const int loads) {
    const int64_t margin = plane->margin, columns = plane->columns - 2 * margin;
    const int64_t bottom = smaller(part.bottom, plane->rows - margin);
    for (int64_t row = larger(part.top, margin); row < bottom; row++) {
        float *re = plane->values + 2 * row * plane->stride + margin, *im = re + plane->stride;
        const int64_t first = 2 * columns * (row - margin);
#pragma omp simd
        for (int64_t i = 0; i < columns; i++)
            if (loads) re[i] = plane->given[first + 2 * i], im[i] = plane->given[first + 2 * i + 1];
            else plane->result[first + 2 * i] = re[i], plane->result[first + 2 * i + 1] = im[i];
    }
}

static void load(const Plane *plane, Span part) {
    clear_span(plane, plane->values, part);
    copy_rows(plane, part, 1);
}

static void store(const Plane *plane, Span part) { copy_rows(plane, part, 0); }

/* The sum of all runs' shares of the gradient takes the place of the values. */
static void gather(const Plane *plane, int64_t runs, Span part) {
    const int64_t width = 2 * plane->stride;
    clear_span(plane, plane->values, part);
    for (const Span *span = plane->spans; span < plane->spans + runs; span++) {
        const int64_t from = width * (span->first - span->top);
        const int64_t end = width * smaller(span->bottom, part.bottom);
        for (int64_t at = width * larger(span->top, part.top); at < end; at += LANES)
            *(vec *)(plane->values + at) += *(vec *)(plane->shares + (from + at));
    }
}
