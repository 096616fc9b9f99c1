/* Steps of HIO, RAAR or error reduction on one pattern, and then one of shrink-wrap. The iterate
 * stays in bands throughout. engines/projections.py states both in NumPy.
 */
typedef struct {
    int64_t steps;
    float kept, feedback, reflection, least_real, least_imaginary, threshold;
    const vec *least, *most, *blur; /* in the detector's order */
    float *iterate, *estimate;      /* row-major, as is the support */
    uint8_t *support;
} Projections;

static void band_forward(const Plan *plan, int64_t band, cvec *line, cvec *half) {
    const int64_t strips = vectors_for(plan->rows);
    clear(line, plan->rows, strips * LANES);
    forward_fft(line, &plan->down);
    for (int64_t strip = 0; strip < strips; strip++)
        transpose(line + strip * LANES, half + strip * strip_stride(plan) + band * LANES);
}

static void band_back(const Plan *plan, int64_t band, cvec *line, const cvec *half) {
    for (int64_t strip = 0; strip < vectors_for(plan->rows); strip++)
        transpose(half + strip * strip_stride(plan) + band * LANES, line + strip * LANES);
    inverse_fft(line, &plan->down);
}

/* Brings each modulus within its bounds, or blurs. */
INLINE void filter_strips(const Plan plan, const Projections task, cvec *half, const int blurs) {
    const float unit = 1.f / (plan.rows * plan.columns);
    for (int64_t strip = 0, at = 0; strip < vectors_for(plan.rows); strip++) {
        cvec *x = half + strip * strip_stride(&plan);
        forward_fft(x, &plan.across);
        for (int64_t i = 0; i < plan.columns; i++, at++) {
            const vec found = power(x[i]) + 1e-20f;
            vec wanted = where(found > task.most[at], task.most[at], found);
            wanted = where(wanted < task.least[at], task.least[at], wanted);
            x[i] = scaled(x[i], unit * (blurs ? task.blur[at] : root(wanted / found)));
        }
        inverse_fft(x, &plan.across);
    }
}

INLINE vec updated(const Projections task, vec x, vec p, vec support, float least) {
    const ivec inside = (support > 0) & (p + task.reflection * (p - x) >= least);
    return where(inside, p, task.kept * x + task.feedback * p);
}

static void shrink_wrap(const Plan plan, const Projections task, vec *blurred, cvec *line,
                        cvec *half) {
    const int64_t bands = vectors_for(plan.columns);
    for (int64_t band = 0; band < bands; band++) {
        for (int64_t row = 0; row < plan.rows; row++)
            line[row] = (cvec){root(power(plan.result[band * plan.rows + row])), ZERO};
        band_forward(&plan, band, line, half);
    }
    filter_strips(plan, task, half, 1);
    vec peaks = ZERO;
    for (int64_t band = 0; band < bands; band++) {
        band_back(&plan, band, line, half);
        for (int64_t row = 0; row < plan.rows; row++) {
            blurred[row * bands + band] = line[row].re;
            peaks = where(line[row].re > peaks, line[row].re, peaks);
        }
    }
    float peak = 0;
    for (int lane = 0; lane < LANES; lane++) peak = peaks[lane] > peak ? peaks[lane] : peak;
    for (int64_t row = 0; row < plan.rows; row++) {
        const float *restrict values = (const float *)(blurred + row * bands);
        uint8_t *restrict marks = task.support + row * plan.columns;
        for (int64_t i = 0; i < plan.columns; i++) marks[i] = values[i] > task.threshold * peak;
    }
}

/* `support` is room for a real image in bands, and `work` as for a sweep. */
void project(const Plan *shared_plan, const Projections *shared_task, vec *support, cvec *work) {
    const Plan plan = *shared_plan;
    const Projections task = *shared_task;
    const int64_t bands = vectors_for(plan.columns);
    cvec *line = work, *half = work + line_length(&plan);
    move_image(plan, task.iterate, 1);
    for (int64_t band = 0; band < bands; band++) {
        const int64_t width = smaller(LANES, plan.columns - band * LANES);
        for (int64_t row = 0; row < plan.rows; row++) {
            uint8_t marks[LANES] = {0};
            const uint8_t *from = task.support + row * plan.columns + band * LANES;
            if (width < LANES) from = memcpy(marks, from, width);
            support[band * plan.rows + row] = __builtin_convertvector(roles_at(from, 0), vec);
            line[row] = plan.image[band * plan.rows + row];
        }
        band_forward(&plan, band, line, half);
    }
    for (int64_t left = task.steps - 1; left >= 0; left--) {
        filter_strips(plan, task, half, 0);
        for (int64_t band = 0, at = 0; band < bands; band++) {
            band_back(&plan, band, line, half);
            for (int64_t row = 0; row < plan.rows; row++, at++) {
                const cvec x = plan.image[at], p = line[row];
                if (!left) plan.result[at] = p;
                plan.image[at] = line[row] =
                    (cvec){updated(task, x.re, p.re, support[at], task.least_real),
                           updated(task, x.im, p.im, support[at], task.least_imaginary)};
            }
            if (left) band_forward(&plan, band, line, half);
        }
    }
    if (task.threshold > 0) shrink_wrap(plan, task, support, line, half);
    move_image(plan, task.estimate, 0);
    Plan of_iterate = plan;
    of_iterate.result = plan.image;
    move_image(of_iterate, task.iterate, 0);
}
