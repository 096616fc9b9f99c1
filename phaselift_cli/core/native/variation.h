/* The total variation of solvers/polish/penalties.py, and its gradient, in one pass. */

INLINE double variation_of(const float *image, int64_t rows, int64_t columns, float corner, float *gradient,
                           float *restrict across, float *restrict down, const int parts) {
    const int64_t width = parts * columns;
    double sum = 0;
    for (int64_t row = 0; row < rows; row++, image += width, gradient += width) {
        const float *below = row + 1 < rows ? image + width : image;
        float value = 0;
        for (int64_t i = 0; i < width - parts; i++) across[parts + i] = image[i + parts] - image[i];
        for (int64_t i = 0; i < width; i++) gradient[i] = down[i], down[i] = below[i] - image[i];
#pragma omp simd reduction(+ : value)
        for (int64_t i = 0; i < width; i += parts) {
            float *x = across + parts + i, *y = down + i, square = x[0] * x[0] + y[0] * y[0];
            if (parts == 2) square += x[1] * x[1] + y[1] * y[1];
            const float length = __builtin_sqrtf(square + corner * corner), damping = corner / length;
            value += square / (length + corner);
            x[0] *= damping, y[0] *= damping;
            if (parts == 2) x[1] *= damping, y[1] *= damping;
        }
        for (int64_t i = 0; i < width; i++) gradient[i] += across[i] - across[parts + i] - down[i];
        sum += value;
    }
    return 2 * corner * sum;
}

/* A pixel has so many `parts`. `work` holds zeros: two rows, and a pixel more. */
double total_variation(const float *image, int64_t rows, int64_t columns, int64_t parts, float corner,
                       float *gradient, float *work) {
    float *down = work + parts * (columns + 1);
    if (parts == 2) return variation_of(image, rows, columns, corner, gradient, work, down, 2);
    return variation_of(image, rows, columns, corner, gradient, work, down, 1);
}
