/* What happens to a strip of the detector between the forward and the inverse transform.
 * PlainTransform states each operation in NumPy.
 */
enum { FORWARD, INTENSITY, ENERGIES, NORMAL, ASCEND, REFLECT };
enum { FIT_AMPLITUDE = REFLECT + 1, FIT_GAUSSIAN, FIT_POISSON };
enum { UNUSED, FITTED, HELD_OUT };
enum { SUMS = 4 };

typedef struct {
    int64_t operation;
    double parameter;
    vec *field;           /* complex, interleaved */
    vec *data;            /* weights or intensities */
    const uint8_t *roles; /* of the detector pixels; NULL if all are fitted */
    double *sums;         /* SUMS for each frame; or its energies, a complex matrix */
    vec *mask_gradient;   /* if wanted: complex, interleaved, with rows of whole bands */
    /* For ASCEND, where the parameter is sigma and the field the last intensities. */
    vec *dual;
    const float *values; /* of the modes */
    float theta, alpha, floor;
} Task;

/* The same strip of each mode's field. */
typedef struct {
    cvec *x;
    int64_t modes, stride, count, at;
} Strip;

static const float TINY = 1e-30f;

INLINE ivec roles_at(const uint8_t *roles, int64_t at) {
    if (!roles) return (ivec){0} + FITTED;
    roles += at * LANES;
#if LANES == 16
    return (ivec)_mm512_cvtepu8_epi32(_mm_loadu_si128((const __m128i *)roles));
#elif LANES == 8
    return (ivec)_mm256_cvtepu8_epi32(_mm_loadl_epi64((const __m128i *)roles));
#else
    return (ivec){roles[0], roles[1], roles[2], roles[3]};
#endif
}

/* The factor that gives a field value the measured modulus. */
INLINE vec modulus_ratio(vec measured, vec fitted) {
    return root(at_least(measured, 0) / (fitted + 1e-20f));
}

/* (sqrt p - sqrt g)^2 for g >= 0, free of cancellation. */
INLINE vec amplitude_misfit(vec p, vec g) {
    return (p - g) * (p - g) / (p + g + 2 * root(p * g) + TINY);
}

/* c log(c / mean) - excess for c = mean + excess. Near zero a series avoids the cancellation. */
INLINE vec divergence(vec mean, vec excess, vec share /* excess / mean */) {
    vec counts = mean + excess, s = excess / (counts + mean), q = s * s;
    vec near = s * (excess + counts * q * artanh_tail(q));
    return where(q < 0.03f, near, counts * logarithm(at_least(1 + share, TINY)) - excess);
}

INLINE void scale_modes(const Strip strip, int64_t i, vec factor) {
    for (int64_t mode = 0; mode < strip.modes; mode++, i += strip.stride)
        strip.x[i] = scaled(strip.x[i], factor);
}

typedef struct { vec fitted_loss, held_loss, squares, amplitudes; } Tally;

/* Compares a model p with the data g. Returns the loss's derivative, which only fitted pixels have. */
INLINE vec tallied_derivative(Tally *tally, vec p, vec g, ivec role, const int loss_kind, float shift) {
    vec misfit = p - g, derivative, loss;
    if (loss_kind == FIT_AMPLITUDE) {
        derivative = 1 - modulus_ratio(g, p);
        loss = (p + 1e-20f) * derivative * derivative;
    } else if (loss_kind == FIT_GAUSSIAN) {
        derivative = misfit;
        loss = 0.5f * misfit * misfit;
    } else {
        vec excess = at_least(g, -shift) - p, mean = p + shift;
        derivative = -excess / mean;
        loss = divergence(mean, excess, -derivative);
    }
    tally->fitted_loss += where(role == FITTED, loss, ZERO);
    tally->held_loss += where(role == HELD_OUT, loss, ZERO);
    tally->squares += where(role != UNUSED, misfit * misfit, ZERO);
    if (loss_kind != FIT_AMPLITUDE)
        tally->amplitudes += where(role != UNUSED, amplitude_misfit(p, at_least(g, 0)), ZERO);
    return where(role == FITTED, derivative, ZERO);
}

INLINE void add_tally(double *sums, Tally tally, const int loss_kind) {
    if (loss_kind == FIT_AMPLITUDE) tally.amplitudes = tally.fitted_loss + tally.held_loss;
    sums[0] += total(tally.fitted_loss);
    sums[1] += total(tally.held_loss);
    sums[2] += total(tally.squares);
    sums[3] += total(tally.amplitudes);
}

INLINE void fit_strip(const Strip strip, const Task task, const int loss_kind, double *sums) {
    const float shift = task.parameter;
    const int64_t at = strip.at;
    Tally tally = {ZERO};
    for (int64_t i = 0; i < strip.count; i++) {
        vec p = power(strip.x[i]);
        for (int64_t mode = 1; mode < strip.modes; mode++)
            p += power(strip.x[mode * strip.stride + i]);
        ivec role = roles_at(task.roles, at + i);
        scale_modes(strip, i, tallied_derivative(&tally, p, task.data[at + i], role, loss_kind, shift));
    }
    add_tally(sums, tally, loss_kind);
}

INLINE void reflect_strip(cvec *x, int64_t count, int64_t at, const Task task, double *sums) {
    const float beta = task.parameter;
    vec squares = ZERO, amplitudes = ZERO;
    for (int64_t i = 0; i < count; i++) {
        vec *kept = task.field + 2 * (at + i), g = task.data[at + i];
        ivec role = roles_at(task.roles, at + i);
        cvec z = add(load_complex(kept), scaled(x[i], ZERO + beta));
        vec ratio = where(role == FITTED, modulus_ratio(g, power(z)), ZERO + 1);
        vec misfit = power(x[i]) - g;
        squares += where(role != UNUSED, misfit * misfit, ZERO);
        amplitudes += where(role != UNUSED, amplitude_misfit(power(x[i]), at_least(g, 0)), ZERO);
        store_complex(kept, scaled(z, beta + (1 - 2 * beta) * ratio));
        x[i] = scaled(z, 2 * ratio - 1);
    }
    sums[3] += total(amplitudes);
    sums[2] += total(squares);
}

/* The dual step of the lifted iteration, and the four sums of Pointwise.movement. */
INLINE void ascend_strip(const Strip strip, const Task task, double *sums) {
    const float sigma = task.parameter;
    vec change = ZERO, weighted = ZERO, squares = ZERO, amplitudes = ZERO;
    for (int64_t i = 0, at = strip.at; i < strip.count; i++, at++) {
        vec p = ZERO, g = task.data[at], light = at_least(g, 0);
        for (int64_t mode = 0; mode < strip.modes; mode++)
            p += task.values[mode] * power(strip.x[mode * strip.stride + i]);
        const ivec fitted = roles_at(task.roles, at) == FITTED;
        vec weight = where(fitted, task.floor > 0 ? 1 / (light + task.floor) : ZERO + 1, ZERO);
        vec moved = p - task.field[at], missed = where(fitted, p - g, ZERO), step = sigma * weight;
        vec dual = task.dual[at] + step * (missed + task.theta * moved);
        if (task.alpha > 0) dual /= 1 + step * task.alpha;
        change += weight * moved * moved;
        weighted += weight * missed * missed;
        squares += missed * missed;
        amplitudes += where(fitted, amplitude_misfit(p, light), ZERO);
        task.field[at] = p;
        task.dual[at] = dual;
        scale_modes(strip, i, dual);
    }
    sums[0] += total(change);
    sums[1] += total(weighted);
    sums[2] += total(squares);
    sums[3] += total(amplitudes);
}

/* The upper triangle of the sums of data * conj(one mode) * another. */
INLINE void add_energies(const Strip strip, const Task task, double *sums) {
    for (int64_t row = 0; row < strip.modes; row++)
        for (int64_t column = row; column < strip.modes; column++) {
            const cvec *a = strip.x + row * strip.stride, *b = strip.x + column * strip.stride;
            cvec sum = {ZERO, ZERO};
            for (int64_t i = 0; i < strip.count; i++) {
                const cvec both = product((cvec){a[i].re, -a[i].im}, b[i]);
                sum = add(sum, scaled(both, task.data[strip.at + i]));
            }
            sums[2 * (row * strip.modes + column)] += total(sum.re);
            sums[2 * (row * strip.modes + column) + 1] += total(sum.im);
        }
}

INLINE void work_on_modes(const Strip strip, const Task task, int64_t frame) {
    const float weight = task.parameter;
    const int64_t count = strip.count, at = strip.at;
    double *sums = task.sums + SUMS * frame;
    cvec *x = strip.x;
    switch (task.operation) {
    case FORWARD:
        for (int64_t i = 0; i < count; i++) store_complex(task.field + 2 * (at + i), x[i]);
        break;
    case INTENSITY: /* a field, if given, is here the real array to add to */
        for (int64_t i = 0; i < count; i++)
            task.data[at + i] = (task.field ? task.field[at + i] : ZERO) + weight * power(x[i]);
        break;
    case ENERGIES:
        add_energies(strip, task, task.sums + 2 * strip.modes * strip.modes * frame);
        break;
    case NORMAL:
        for (int64_t i = 0; i < count; i++) scale_modes(strip, i, task.data[at + i]);
        break;
    case ASCEND: ascend_strip(strip, task, sums); break;
    case REFLECT: reflect_strip(x, count, at, task, sums); break;
    case FIT_AMPLITUDE: fit_strip(strip, task, FIT_AMPLITUDE, sums); break;
    case FIT_GAUSSIAN: fit_strip(strip, task, FIT_GAUSSIAN, sums); break;
    case FIT_POISSON: fit_strip(strip, task, FIT_POISSON, sums); break;
    }
}

/* One mode gets code of its own, without the loops over modes. */
static void work_on_strip(const Strip strip, const Task task, int64_t frame) {
    if (strip.modes > 1) return work_on_modes(strip, task, frame);
    work_on_modes((Strip){strip.x, 1, 1, strip.count, strip.at}, task, frame);
}
