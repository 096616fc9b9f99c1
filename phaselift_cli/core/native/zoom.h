/* A pruned transform down the columns of a complex array, with the result transposed.
 * Two calls transform an image. optics/zoom.py states it in NumPy.
 */
typedef struct {
    Axis axis;
    int64_t inputs, outputs, inverse;
    const int64_t *from, *to; /* where each input and output stands in the line */
} Zoom;

INLINE cvec load_some(const float *from, int64_t count) {
    if (count >= LANES) return load_complex((const vec *)from);
    vec edge[2] = {ZERO, ZERO};
    return load_complex(memcpy(edge, from, 2 * sizeof(float) * count));
}

INLINE void store_some(float *to, int64_t count, cvec value) {
    vec edge[2];
    store_complex(count >= LANES ? (vec *)to : edge, value);
    if (count < LANES) memcpy(to, edge, 2 * sizeof(float) * count);
}

/* `in` is (inputs, columns), `out` is (columns, outputs), and `line` has the axis's length. */
void zoom_columns(const Zoom *shared, const float *in, int64_t columns, float *out, cvec *line) {
    const Zoom zoom = *shared;
    for (int64_t left = 0; left < columns; left += LANES) {
        for (int64_t i = 0; i < zoom.axis.length; i++) line[i] = (cvec){ZERO, ZERO};
        for (int64_t i = 0; i < zoom.inputs; i++) {
            const float *row = in + 2 * (i * columns + left);
            __builtin_prefetch(row + 2 * 12 * columns);
            line[zoom.from[i]] = add(line[zoom.from[i]], load_some(row, columns - left));
        }
        (zoom.inverse ? inverse_fft : forward_fft)(line, &zoom.axis);
        for (int64_t top = 0; top < zoom.outputs; top += LANES) {
            cvec picked[LANES], turned[LANES];
            for (int i = 0; i < LANES; i++)
                picked[i] = line[zoom.to[top + i < zoom.outputs ? top + i : top]];
            transpose(picked, turned);
            for (int i = 0; i < LANES && left + i < columns; i++)
                store_some(out + 2 * ((left + i) * zoom.outputs + top), zoom.outputs - top,
                           turned[i]);
        }
    }
}
