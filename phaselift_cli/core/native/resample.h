/* Reads a grid at the affine image of a camera's pixels, through a separable kernel whose taps
 * are polynomials in the position between grid points. optics/resampling.py states it in NumPy.
 */
enum { TAPS = 8, POWERS = 6 };
enum { VALUE, SLOPE, WIDENING }; /* the kernel, and its derivatives by position and by blur */

typedef float taps __attribute__((vector_size(4 * TAPS), aligned(4), may_alias));

typedef struct {
    int64_t rows, columns, stride;
    double map[2][3];    /* (row, column, 1) of a pixel to the grid's place of its first tap */
    const taps *kernels; /* (axis, kind, power), the highest power first */
} Resampling;

/* By address, as the portable build has no registers this wide. */
INLINE void taps_at(const Resampling *r, int axis, int kind, float t, taps *out) {
    const taps *powers = r->kernels + (3 * axis + kind) * POWERS;
    *out = powers[0];
    for (int i = 1; i < POWERS; i++) *out = *out * t + powers[i];
}

INLINE float sum_of_taps(const taps *a) {
    return (((*a)[0] + (*a)[4]) + ((*a)[2] + (*a)[6])) + (((*a)[1] + (*a)[5]) + ((*a)[3] + (*a)[7]));
}

INLINE int64_t locate(const Resampling *r, int64_t row, int64_t column, float *t) {
    int64_t whole[2];
    for (int axis = 0; axis < 2; axis++) {
        double place = r->map[axis][0] * row + r->map[axis][1] * column + r->map[axis][2];
        whole[axis] = (int64_t)place;
        t[axis] = (float)(place - whole[axis]) - 0.5f;
    }
    return whole[0] * r->stride + whole[1];
}

INLINE void down_the_rows(const float *corner, int64_t stride, const taps *weights, taps *out) {
    *out = *(const taps *)corner * (*weights)[0];
    for (int i = 1; i < TAPS; i++) *out += *(const taps *)(corner + i * stride) * (*weights)[i];
}

void resample(const Resampling *shared, const float *grid, float *frame) {
    const Resampling r = *shared;
    for (int64_t row = 0; row < r.rows; row++)
        for (int64_t column = 0; column < r.columns; column++) {
            float t[2];
            taps down, across, line;
            const float *corner = grid + locate(&r, row, column, t);
            taps_at(&r, 0, VALUE, t[0], &down);
            taps_at(&r, 1, VALUE, t[1], &across);
            down_the_rows(corner, r.stride, &down, &line);
            line *= across;
            *frame++ = sum_of_taps(&line);
        }
}

/* Adds the adjoint to `grid`. Columns go in strides, so that no load waits for a store that
 * overlaps it in part. */
void resample_back(const Resampling *shared, const float *frame, float *grid) {
    const Resampling r = *shared;
    for (int64_t row = 0; row < r.rows; row++)
        for (int64_t first = 0; first < 2 * TAPS; first++)
            for (int64_t column = first; column < r.columns; column += 2 * TAPS) {
                float t[2];
                taps down, across;
                float *corner = grid + locate(&r, row, column, t);
                taps_at(&r, 0, VALUE, t[0], &down);
                taps_at(&r, 1, VALUE, t[1], &across);
                across *= frame[row * r.columns + column];
                for (int i = 0; i < TAPS; i++) *(taps *)(corner + i * r.stride) += across * down[i];
            }
}

/* The derivatives of the sum of `weights` times the frame: by the map's entries, then by blur. */
void resample_derivatives(const Resampling *shared, const float *grid, const float *weights,
                     double *derivatives) {
    const Resampling r = *shared;
    for (int64_t row = 0; row < r.rows; row++) {
        taps moved[2] = {{0}, {0}}, levered[2] = {{0}, {0}}, widened = {0};
        for (int64_t column = 0; column < r.columns; column++) {
            float t[2];
            taps down, across[3], lines[3];
            const float *corner = grid + locate(&r, row, column, t), weight = *weights++;
            for (int kind = 0; kind < 3; kind++) {
                taps_at(&r, 0, kind, t[0], &down);
                taps_at(&r, 1, kind, t[1], across + kind);
                down_the_rows(corner, r.stride, &down, lines + kind);
            }
            taps by[2] = {lines[SLOPE] * across[VALUE], lines[VALUE] * across[SLOPE]};
            for (int axis = 0; axis < 2; axis++) {
                moved[axis] += by[axis] * weight;
                levered[axis] += by[axis] * (weight * column);
            }
            widened += (lines[WIDENING] * across[VALUE] + lines[VALUE] * across[WIDENING]) * weight;
        }
        for (int axis = 0; axis < 2; axis++) {
            derivatives[3 * axis] += (double)row * sum_of_taps(moved + axis);
            derivatives[3 * axis + 1] += sum_of_taps(levered + axis);
            derivatives[3 * axis + 2] += sum_of_taps(moved + axis);
        }
        derivatives[6] += sum_of_taps(&widened);
    }
}
