/* Single sweeps over data-sized arrays, where NumPy would make many. See core/pointwise.py. */
enum { RUN = 1024 }; /* floats are summed in runs this long, and the runs in double */

void dual_ascent(int64_t from, int64_t to, float *restrict dual, const float *restrict weights,
                 const float *restrict now, const float *restrict before,
                 const float *restrict data, float sigma, float theta, float alpha) {
    for (int64_t i = from; i < to; i++) {
        float step = sigma * weights[i];
        float misfit = now[i] - data[i] + theta * (now[i] - before[i]);
        dual[i] = (dual[i] + step * misfit) / (1 + step * alpha);
    }
}

void movement(int64_t from, int64_t to, const float *weights, const float *now,
              const float *before, const float *data, double *sums) {
    for (int64_t start = from; start < to; start += RUN) {
        const int64_t end = start + RUN < to ? start + RUN : to;
        float change = 0, weighted = 0, misfit = 0, amplitudes = 0;
#pragma omp simd reduction(+ : change, weighted, misfit, amplitudes)
        for (int64_t i = start; i < end; i++) {
            float moved = now[i] - before[i], missed = weights[i] > 0 ? now[i] - data[i] : 0;
            change += weights[i] * moved * moved;
            weighted += weights[i] * missed * missed;
            misfit += missed * missed;
            float p = now[i] > 0 ? now[i] : 0, g = data[i] > 0 ? data[i] : 0;
            float apart = weights[i] > 0 ? __builtin_sqrtf(p) - __builtin_sqrtf(g) : 0;
            amplitudes += apart * apart;
        }
        sums[0] += change;
        sums[1] += weighted;
        sums[2] += misfit;
        sums[3] += amplitudes;
    }
}

INLINE void compare_run(int64_t count, const vec *fitted, const vec *data, const uint8_t *roles, float shift,
                        vec *weights, double *sums, const int loss_kind) {
    for (int64_t start = 0; start < count; start += RUN / LANES) {
        Tally tally = {ZERO};
        for (int64_t i = start; i < smaller(start + RUN / LANES, count); i++)
            weights[i] = tallied_derivative(&tally, fitted[i], data[i], roles_at(roles, i), loss_kind, shift);
        add_tally(sums, tally, loss_kind);
    }
}

/* `compare` of models/detector.py, for a frame of whole vectors. */
void compare_frame(int64_t size, const vec *fitted, const vec *data, const uint8_t *roles, int64_t loss_kind,
                   float shift, vec *weights, double *sums) {
    switch (FIT_AMPLITUDE + loss_kind) {
    case FIT_AMPLITUDE: return compare_run(size / LANES, fitted, data, roles, shift, weights, sums, FIT_AMPLITUDE);
    case FIT_GAUSSIAN: return compare_run(size / LANES, fitted, data, roles, shift, weights, sums, FIT_GAUSSIAN);
    case FIT_POISSON: return compare_run(size / LANES, fitted, data, roles, shift, weights, sums, FIT_POISSON);
    }
}
