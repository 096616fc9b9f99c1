/* One sweep over all masks: mask, transform, work on the detector, transform back, unmask.
 *
 * Images and masks are cut into bands of LANES columns, and the detector into strips of LANES
 * rows. Only the image's own columns are transformed, and a strip stays in cache from its
 * forward transform to its inverse. Incoherent modes go side by side, and meet on the detector.
 */
#include <sched.h>

typedef struct {
    int64_t frames, rows, columns, complex_masks, modes;
    Axis down, across;
    const vec *masks;
    cvec *image, *result; /* in bands, mode after mode */
    int64_t *turns;       /* the next frame; then for each band the frame that may add to it */
} Plan;

INLINE int64_t vectors_for(int64_t count) { return (count + LANES - 1) / LANES; }

/* The odd extra keeps successive strips off the same cache sets. */
INLINE int64_t strip_stride(const Plan *plan) { return vectors_for(plan->columns) * LANES + 1; }

INLINE int64_t line_length(const Plan *plan) {
    int64_t down = plan->down.length, across = plan->across.length;
    return vectors_for(down > across ? down : across) * LANES;
}

/* A line, and a frame that is transformed downward only. The odd extra is as above. */
INLINE int64_t mode_work(const Plan *plan) {
    return line_length(plan) + vectors_for(plan->down.length) * strip_stride(plan) + 3;
}

/* The plan of one mode alone. */
INLINE Plan of_mode(Plan plan, int64_t mode) {
    const int64_t bands = vectors_for(plan.columns);
    plan.image += mode * bands * plan.rows;
    plan.result += mode * bands * plan.rows;
    plan.turns += 1 + mode * bands;
    return plan;
}

INLINE cvec mask_at(const Plan *plan, int64_t at) {
    return ((const cvec *)plan->masks)[at];
}

INLINE void clear(cvec *x, int64_t from, int64_t to) {
    for (int64_t i = from; i < to; i++) x[i] = (cvec){ZERO, ZERO};
}

static void transform_bands(const Plan plan, int64_t frame, cvec *line, cvec *half) {
    const int64_t bands = vectors_for(plan.columns), strips = vectors_for(plan.down.length);
    for (int64_t band = 0; band < bands; band++) {
        const cvec *image = plan.image + band * plan.rows;
        const int64_t at = (frame * bands + band) * plan.rows;
        for (int64_t row = 0; row < plan.rows; row++)
            line[row] = plan.complex_masks ? product(image[row], mask_at(&plan, at + row))
                                           : scaled(image[row], plan.masks[at + row]);
        clear(line, plan.rows, strips * LANES);
        forward_fft(line, &plan.down);
        for (int64_t strip = 0; strip < strips; strip++)
            transpose(line + strip * LANES, half + strip * strip_stride(&plan) + band * LANES);
    }
}

static void gather_bands(const Plan plan, int64_t frame, cvec *line, const cvec *half,
                         vec *mask_gradient, int adds) {
    const int64_t bands = vectors_for(plan.columns), strips = vectors_for(plan.down.length);
    for (int64_t band = 0; band < bands; band++) {
        for (int64_t strip = 0; strip < strips; strip++)
            transpose(half + strip * strip_stride(&plan) + band * LANES, line + strip * LANES);
        inverse_fft(line, &plan.down);
        for (int64_t row = 0; mask_gradient && row < plan.rows; row++) {
            const cvec image = plan.image[band * plan.rows + row];
            const cvec derivative = product(line[row], (cvec){image.re, -image.im});
            vec *kept = mask_gradient + 2 * ((frame * plan.rows + row) * bands + band);
            store_complex(kept, adds ? add(load_complex(kept), derivative) : derivative);
        }
        cvec *result = plan.result + band * plan.rows;
        const int64_t at = (frame * bands + band) * plan.rows;
        /* Frames add in order, so the rounding is the same for any number of threads. */
        while (__atomic_load_n(plan.turns + band, __ATOMIC_ACQUIRE) != frame) sched_yield();
        if (frame == 0) clear(result, 0, plan.rows);
        for (int64_t row = 0; row < plan.rows; row++) {
            if (plan.complex_masks) {
                cvec mask = mask_at(&plan, at + row);
                result[row] = add(result[row], product(line[row], (cvec){mask.re, -mask.im}));
            } else {
                result[row] = add(result[row], scaled(line[row], plan.masks[at + row]));
            }
        }
        __atomic_store_n(plan.turns + band, frame + 1, __ATOMIC_RELEASE);
    }
}

static void sweep_frame(const Plan plan, const Task task, int64_t frame, cvec *work) {
    const int64_t strips = vectors_for(plan.down.length), length = plan.across.length;
    const int64_t stride = mode_work(&plan), half = line_length(&plan);
    const int comes_back = task.operation >= NORMAL;
    cvec *const end = work + plan.modes * stride;
    for (int64_t mode = 0; mode < plan.modes; mode++)
        transform_bands(of_mode(plan, mode), frame, work, work + mode * stride + half);
    for (int64_t strip = 0; strip < strips; strip++) {
        const int64_t kept = half + strip * strip_stride(&plan);
        for (cvec *line = work; line < end; line += stride) {
            for (int64_t i = 0; i < plan.columns; i++) line[i] = line[kept + i];
            clear(line, plan.columns, length);
            forward_fft(line, &plan.across);
        }
        const int64_t at = (frame * strips + strip) * length;
        work_on_strip((Strip){work, plan.modes, stride, length, at}, task, frame);
        for (cvec *line = work; comes_back && line < end; line += stride) {
            inverse_fft(line, &plan.across);
            for (int64_t i = 0; i < plan.columns; i++) line[kept + i] = line[i];
        }
    }
    for (int64_t mode = 0; comes_back && mode < plan.modes; mode++)
        gather_bands(of_mode(plan, mode), frame, work, work + mode * stride + half,
                     task.mask_gradient, mode > 0);
}

int64_t work_floats(const Plan *plan) { return 2 * LANES * plan->modes * mode_work(plan); }

/* Each thread calls this with its own work buffer, and takes frames until none is left. */
void sweep(const Plan *plan, const Task *task, cvec *work) {
    int64_t frame;
    while ((frame = __atomic_fetch_add(plan->turns, 1, __ATOMIC_RELAXED)) < plan->frames)
        sweep_frame(*plan, *task, frame, work);
}

/* Between a row-major complex image and the plan's bands. Rows go in groups of LANES, so that
 * both sides are visited in runs. */
INLINE void move_image(const Plan plan, float *image, const int inward) {
    const int64_t whole = plan.columns / LANES, rest = 2 * sizeof(float) * (plan.columns % LANES);
    for (int64_t top = 0; top < plan.rows; top += LANES)
        for (int64_t band = 0; band < vectors_for(plan.columns); band++)
            for (int64_t row = top; row < top + LANES && row < plan.rows; row++) {
                vec *pixels = (vec *)(image + 2 * (row * plan.columns + band * LANES));
                vec edge[2] = {ZERO, ZERO};
                if (inward) {
                    if (band == whole) pixels = memcpy(edge, pixels, rest);
                    plan.image[band * plan.rows + row] = load_complex(pixels);
                } else {
                    store_complex(band < whole ? pixels : edge, plan.result[band * plan.rows + row]);
                    if (band == whole) memcpy(pixels, edge, rest);
                }
            }
}

INLINE void move_modes(const Plan plan, float *modes, const int inward) {
    for (int64_t mode = 0; mode < plan.modes; mode++)
        move_image(of_mode(plan, mode), modes + 2 * mode * plan.rows * plan.columns, inward);
}

void load_image(const Plan *plan, float *modes) { move_modes(*plan, modes, 1); }
void read_result(const Plan *plan, float *modes) { move_modes(*plan, modes, 0); }
