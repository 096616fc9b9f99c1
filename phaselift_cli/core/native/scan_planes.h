/* Windows of a scan's image and probe: cut out at fractional corners, and added back.
 *
 * No two threads add to the same memory at once, and the order of all sums is fixed, so the
 * rounding is the same for any number of threads.
 */
enum { MAX_TAPS = 8, PARTS = 8 };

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

/* Across the rows: the sum of MAX_TAPS vectors, `stride` floats apart. */
INLINE vec filtered(const float *first, int64_t stride, const vec *weights) {
    vec sums[2] = {ZERO, ZERO};
#pragma GCC unroll 8
    for (int tap = 0; tap < MAX_TAPS; tap++)
        sums[tap % 2] += weights[tap] * *(const vec *)(first + tap * stride);
    return sums[0] + sums[1];
}

/* The last few vectors of a row. They stay in registers, as a load that straddles two fresh
 * stores would stall. */
enum { TRAIL = 1 + (MAX_TAPS + LANES - 2) / LANES };
typedef struct { vec at[TRAIL]; } Trail;

INLINE Trail extended(Trail trail, vec next) {
    for (int i = 1; i < TRAIL; i++) trail.at[i - 1] = trail.at[i];
    trail.at[TRAIL - 1] = next;
    return trail;
}

INLINE vec from_lane(const Trail trail, const int first) {
    if (first % LANES == 0) return trail.at[first / LANES];
#ifdef __clang__
    return *(const vec *)((const float *)trail.at + first);
#else
    ivec lanes;
    for (int lane = 0; lane < LANES; lane++) lanes[lane] = first % LANES + lane;
    return __builtin_shuffle(trail.at[first / LANES], trail.at[first / LANES + 1], lanes);
#endif
}

/* Along a row: forwards from the trail's first vector, or backwards from its last. */
INLINE vec along(const Trail trail, const vec *weights, const int backwards) {
    vec sums[2] = {ZERO, ZERO};
#pragma GCC unroll 8
    for (int tap = 0; tap < MAX_TAPS; tap++)
        sums[tap % 2] +=
            weights[tap] * from_lane(trail, backwards ? (TRAIL - 1) * LANES - tap : tap);
    return sums[0] + sums[1];
}

INLINE void spread_out(vec *to, const Plane *plane, int64_t frame, int kind) {
    for (int tap = 0; tap < MAX_TAPS; tap++)
        to[tap] = ZERO + plane->weights[(4 * frame + kind) * MAX_TAPS + tap];
}

enum { DOWN, DOWN_SLOPE, ACROSS, ACROSS_SLOPE };

static void cut(const Plane *plane, int64_t frame, const Window window) {
    const int64_t *corner = plane->corners + 2 * frame, stride = plane->stride;
    const float *from = plane->values + 2 * stride * corner[0] + corner[1];
    const int is_whole = plane->taps == 1;
    vec down[MAX_TAPS], across[MAX_TAPS];
    if (!is_whole) spread_out(down, plane, frame, DOWN), spread_out(across, plane, frame, ACROSS);
    for (int64_t half = 0; half < 2 * window.rows; half++, from += stride) {
        vec *to = (vec *)(window.at + half / 2 * window.stride) + half % 2;
        for (int64_t at = 0; at <= window.bands; at++)
            __builtin_prefetch(from + (2 * MAX_TAPS + 4) * stride + at * LANES);
        if (is_whole) {
            for (int64_t band = 0; band < window.bands; band++)
                to[2 * band] = *(const vec *)(from + band * LANES);
            continue;
        }
        Trail trail = {{ZERO}};
        for (int i = 0; i < TRAIL - 1; i++)
            trail = extended(trail, filtered(from + i * LANES, 2 * stride, down));
        for (int64_t band = 0; band < window.bands; band++) {
            trail = extended(trail, filtered(from + (band + TRAIL - 1) * LANES, 2 * stride, down));
            to[2 * band] = along(trail, across, 0);
        }
    }
}

/* Adds the adjoint of `cut` to rows [top, bottom), of which `rows` has the first. With `slopes`, it
 * also adds up the window's inner products with the derivatives of the cut along both axes. */
INLINE void paste_rows(const Plane plane, int64_t frame, const Window window, float *rows,
                       int64_t top, int64_t bottom, double *slopes, const int is_whole) {
    const int64_t *corner = plane.corners + 2 * frame, stride = plane.stride;
    const int64_t wide = whole_vectors(window.columns + plane.taps - 1);
    const int64_t up = -2 * LANES * window.stride;
    vec weights[4][MAX_TAPS], down = ZERO, across = ZERO;
    for (int kind = 0; kind < 4 && !is_whole; kind++) spread_out(weights[kind], &plane, frame, kind);
    for (int64_t half = 2 * top; half < 2 * bottom; half++) {
        const vec *from = (vec *)(window.at + (half / 2 - corner[0]) * window.stride) + half % 2;
        const vec *values = (const vec *)(plane.values + half * stride + corner[1]);
        vec *to = (vec *)(rows + (half - 2 * top) * stride + corner[1]);
        Trail trail = {{ZERO}}, changed = {{ZERO}};
        for (int64_t at = 0; at < wide; at++, from += 2) {
            __builtin_prefetch((float *)(to + at) + 12 * stride, 1);
            __builtin_prefetch((float *)from - 6 * up);
            if (is_whole) {
                to[at] += *from;
                continue;
            }
            const int is_within = at < window.bands;
            trail = extended(trail, is_within ? filtered((float *)from, up, weights[DOWN]) : ZERO);
            to[at] += along(trail, weights[ACROSS], 1);
            if (!slopes) continue;
            changed = extended(changed,
                               is_within ? filtered((float *)from, up, weights[DOWN_SLOPE]) : ZERO);
            down += values[at] * along(changed, weights[ACROSS], 1);
            across += values[at] * along(trail, weights[ACROSS_SLOPE], 1);
        }
    }
    if (slopes) slopes[0] += total(down), slopes[1] += total(across);
}

/* The same for as much of the window as lies within a span of `target`. */
static void paste(const Plane *plane, int64_t frame, Window window, float *target, Span span,
                  double *slopes) {
    const int64_t first = plane->corners[2 * frame], top = larger(first, span.top);
    const int64_t bottom = smaller(first + window.rows + plane->taps - 1, span.bottom);
    if (top >= bottom) return;
    float *rows = target + 2 * plane->stride * (span.first + top - span.top);
    if (plane->taps == 1) paste_rows(*plane, frame, window, rows, top, bottom, NULL, 1);
    else if (slopes) paste_rows(*plane, frame, window, rows, top, bottom, slopes, 0);
    else paste_rows(*plane, frame, window, rows, top, bottom, NULL, 0);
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
