/* A convolution along one axis, whose factors are in the transform's order. Or its adjoint. */

INLINE cvec filtered(cvec value, cvec factor, const int adjoint) {
    return product(value, (cvec){factor.re, adjoint ? -factor.im : factor.im});
}

/* The levels of `forward_fft` but the last, or those of `inverse_fft` but the first. */
static void outer_levels(cvec *x, int64_t piece, const int64_t *radix, const Axis *axis, int inverse) {
    if (!inverse) level(x, axis->length, piece, *radix, axis, 0);
    if (piece / *radix > 4) outer_levels(x, piece / *radix, radix + 1, axis, inverse);
    if (inverse) level(x, axis->length, piece, *radix, axis, 1);
}

/* The innermost butterflies of both transforms have no twiddles, and meet in the registers. */
INLINE void convolve(cvec *x, const cvec *factors, const Axis *axis, const int adjoint) {
    const int64_t length = axis->length;
    if (length % 4 || length == 4 || length > FITS_FIRST_CACHE) {
        forward_fft(x, axis);
        for (int64_t i = 0; i < length; i++) x[i] = filtered(x[i], factors[i], adjoint);
        inverse_fft(x, axis);
        return;
    }
    outer_levels(x, length, axis->radices, axis, 0);
    for (int64_t i = 0; i < length; i += 4) {
        cvec v[4] = {x[i], x[i + 1], x[i + 2], x[i + 3]};
        butterfly(v, 4, axis, 0);
#pragma GCC unroll 4
        for (int q = 0; q < 4; q++) v[q] = filtered(v[q], factors[i + q], adjoint);
        butterfly(v, 4, axis, 1);
#pragma GCC unroll 4
        for (int q = 0; q < 4; q++) x[i + q] = v[q];
    }
    outer_levels(x, length, axis->radices, axis, 1);
}
