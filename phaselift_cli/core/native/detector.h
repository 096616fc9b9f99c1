/* What happens to a strip of the detector between the forward and the inverse transform.
 * PlainTransform states each operation in NumPy.
 */
enum { FORWARD, INTENSITY, BACK, NORMAL, REFLECT, FIT_AMPLITUDE, FIT_GAUSSIAN, FIT_POISSON };
enum { UNUSED, FITTED, HELD_OUT };
enum { SUMS = 4 };

typedef struct {
    int64_t operation;
    double parameter;
    vec *field;           /* complex, interleaved */
    vec *data;            /* weights or intensities */
    const uint8_t *roles; /* of the detector pixels; NULL if all are fitted */
    double *sums;         /* SUMS for each frame */
    vec *mask_gradient;   /* if wanted: complex, interleaved, with rows of whole bands */
} Task;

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
INLINE vec divergence(vec mean, vec excess) {
    vec counts = mean + excess, s = excess / (counts + mean), q = s * s;
    vec near = s * (excess + counts * q * artanh_tail(q));
    return where(q < 0.03f, near, counts * logarithm(at_least(counts / mean, TINY)) - excess);
}

INLINE void fit_strip(cvec *x, int64_t count, int64_t at, const Task task, const int loss_kind,
                      double *sums) {
    const float shift = task.parameter;
    vec fitted_loss = ZERO, held_loss = ZERO, squares = ZERO, amplitudes = ZERO;
    for (int64_t i = 0; i < count; i++) {
        vec p = power(x[i]), g = task.data[at + i], misfit = p - g, slope, loss;
        if (loss_kind == FIT_AMPLITUDE) {
            slope = 1 - modulus_ratio(g, p);
            loss = (p + 1e-20f) * slope * slope;
        } else if (loss_kind == FIT_GAUSSIAN) {
            slope = misfit;
            loss = 0.5f * misfit * misfit;
        } else {
            vec excess = at_least(g, -shift) - p, mean = p + shift;
            slope = -excess / mean;
            loss = divergence(mean, excess);
        }
        ivec role = roles_at(task.roles, at + i);
        fitted_loss += where(role == FITTED, loss, ZERO);
        held_loss += where(role == HELD_OUT, loss, ZERO);
        squares += where(role != UNUSED, misfit * misfit, ZERO);
        if (loss_kind != FIT_AMPLITUDE)
            amplitudes += where(role != UNUSED, amplitude_misfit(p, at_least(g, 0)), ZERO);
        x[i] = scaled(x[i], where(role == FITTED, slope, ZERO));
    }
    sums[0] += total(fitted_loss);
    sums[1] += total(held_loss);
    sums[3] += loss_kind == FIT_AMPLITUDE ? total(fitted_loss + held_loss) : total(amplitudes);
    sums[2] += total(squares);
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

static void work_on_strip(cvec *x, int64_t count, int64_t at, const Task task, double *sums) {
    const float weight = task.parameter;
    vec energy = ZERO;
    switch (task.operation) {
    case FORWARD:
        for (int64_t i = 0; i < count; i++) {
            if (task.field) store_complex(task.field + 2 * (at + i), x[i]);
            if (task.data) energy += task.data[at + i] * power(x[i]);
        }
        sums[0] += total(energy);
        break;
    case INTENSITY: /* a field, if given, is here the real array to add to */
        for (int64_t i = 0; i < count; i++)
            task.data[at + i] = (task.field ? task.field[at + i] : ZERO) + weight * power(x[i]);
        break;
    case BACK:
        for (int64_t i = 0; i < count; i++)
            x[i] = scaled(load_complex(task.field + 2 * (at + i)), task.data[at + i]);
        break;
    case NORMAL:
        for (int64_t i = 0; i < count; i++) x[i] = scaled(x[i], task.data[at + i]);
        break;
    case REFLECT: reflect_strip(x, count, at, task, sums); break;
    case FIT_AMPLITUDE: fit_strip(x, count, at, task, FIT_AMPLITUDE, sums); break;
    case FIT_GAUSSIAN: fit_strip(x, count, at, task, FIT_GAUSSIAN, sums); break;
    case FIT_POISSON: fit_strip(x, count, at, task, FIT_POISSON, sums); break;
    }
}
