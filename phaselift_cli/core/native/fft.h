/* LANES transforms side by side, in place, of any length whose primes are at most MAX_RADIX.
 *
 * The forward transform leaves the frequencies in digit-reversed order and the inverse takes
 * them so. Only pointwise work happens in between, so nothing is ever reordered.
 */
#define MAX_RADIX 127
#define FITS_FIRST_CACHE (16384 / (int64_t)sizeof(cvec))

typedef struct {
    int64_t length;
    const int64_t *radices;
    const float *roots; /* exp(-2 pi i k / length), interleaved */
} Axis;

INLINE cvec twiddled(cvec a, const Axis *axis, int64_t k, int inverse) {
    const float *w = axis->roots + 2 * k;
    return rotated(a, w[0], inverse ? -w[1] : w[1]);
}

INLINE void butterfly(cvec *v, const int radix, const Axis *axis, const int inverse) {
    if (radix == 2) {
        cvec sum = add(v[0], v[1]);
        v[1] = subtract(v[0], v[1]);
        v[0] = sum;
    } else if (radix == 4) {
        cvec a = add(v[0], v[2]), b = subtract(v[0], v[2]);
        cvec c = add(v[1], v[3]), d = subtract(v[1], v[3]);
        v[0] = add(a, c);
        v[2] = subtract(a, c);
        v[inverse ? 3 : 1] = (cvec){b.re + d.im, b.im - d.re};
        v[inverse ? 1 : 3] = (cvec){b.re - d.im, b.im + d.re};
    } else {
        /* An odd prime. Terms j and radix - j share a cosine and a sine. */
        cvec sums[MAX_RADIX / 2 + 1], differences[MAX_RADIX / 2 + 1], first = v[0];
        const int64_t step = axis->length / radix;
        for (int j = 1; j <= radix / 2; j++) {
            sums[j] = add(v[j], v[radix - j]);
            differences[j] = subtract(v[j], v[radix - j]);
            v[0] = add(v[0], sums[j]);
        }
        for (int k = 1; k <= radix / 2; k++) {
            cvec even = first, odd = {ZERO, ZERO};
            for (int j = 1, turn = k; j <= radix / 2; j++) {
                const float *w = axis->roots + 2 * step * turn;
                even = add(even, scaled(sums[j], ZERO + w[0]));
                odd = add(odd, scaled(differences[j], ZERO + w[1]));
                turn += turn + k >= radix ? k - radix : k;
            }
            v[inverse ? radix - k : k] = (cvec){even.re - odd.im, even.im + odd.re};
            v[inverse ? k : radix - k] = (cvec){even.re + odd.im, even.im - odd.re};
        }
    }
}

INLINE void twiddled_butterfly(cvec *x, int64_t stride, int64_t turn, const int radix,
                               const Axis *axis, const int inverse) {
    cvec v[MAX_RADIX];
#pragma GCC unroll 5
    for (int q = 0; q < radix; q++) {
        v[q] = x[q * stride];
        if (inverse && q && turn) v[q] = twiddled(v[q], axis, q * turn, 1);
    }
    butterfly(v, radix, axis, inverse);
#pragma GCC unroll 5
    for (int q = 0; q < radix; q++)
        x[q * stride] = !inverse && q && turn ? twiddled(v[q], axis, q * turn, 0) : v[q];
}

/* One level of butterflies on every piece of length `piece` within x[0 .. count). */
INLINE void level_of_radix(cvec *x, int64_t count, int64_t piece, const int radix,
                           const Axis *shared_axis, const int inverse) {
    const Axis axis = *shared_axis; /* a copy that stores to x cannot alias */
    const int64_t stride = piece / radix, step = axis.length / piece;
    for (cvec *start = x; start < x + count; start += piece) {
        twiddled_butterfly(start, stride, 0, radix, &axis, inverse);
        for (int64_t j = 1; j < stride; j++) {
            if (j * step == 0) __builtin_unreachable();
            twiddled_butterfly(start + j, stride, j * step, radix, &axis, inverse);
        }
    }
}

INLINE void level(cvec *x, int64_t count, int64_t piece, int radix, const Axis *axis,
                  const int inverse) {
    switch (radix) { /* constants, so that the common radices are unrolled */
    case 2: level_of_radix(x, count, piece, 2, axis, inverse); break;
    case 3: level_of_radix(x, count, piece, 3, axis, inverse); break;
    case 4: level_of_radix(x, count, piece, 4, axis, inverse); break;
    case 5: level_of_radix(x, count, piece, 5, axis, inverse); break;
    default: level_of_radix(x, count, piece, radix, axis, inverse);
    }
}

/* Depth first while a piece exceeds the first-level cache, then level by level. */
static void forward_pieces(cvec *x, int64_t count, int64_t piece, const int64_t *radix,
                           const Axis *axis) {
    if (piece == 1) return;
    level(x, count, piece, *radix, axis, 0);
    piece /= *radix;
    const int64_t together = count > FITS_FIRST_CACHE && piece > LANES ? piece : count;
    for (int64_t at = 0; at < count; at += together)
        forward_pieces(x + at, together, piece, radix + 1, axis);
}

static void inverse_pieces(cvec *x, int64_t count, int64_t piece, const int64_t *radix,
                           const Axis *axis) {
    if (piece == 1) return;
    const int64_t smaller = piece / *radix;
    const int64_t together = count > FITS_FIRST_CACHE && smaller > LANES ? smaller : count;
    for (int64_t at = 0; at < count; at += together)
        inverse_pieces(x + at, together, smaller, radix + 1, axis);
    level(x, count, piece, *radix, axis, 1);
}

static void forward_fft(cvec *x, const Axis *axis) {
    forward_pieces(x, axis->length, axis->length, axis->radices, axis);
}

static void inverse_fft(cvec *x, const Axis *axis) {
    inverse_pieces(x, axis->length, axis->length, axis->radices, axis);
}
