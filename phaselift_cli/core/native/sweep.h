/* One sweep over all masks: mask, transform, work on the detector, transform back, unmask.
 *
 * Images and masks are cut into bands of LANES columns, and the detector into strips of LANES
 * rows. Only the image's own columns are transformed, and a strip stays in cache from its
 * forward transform to its inverse.
 */
#include <sched.h>

typedef struct {
    int64_t frames, rows, columns, complex_masks;
    Axis down, across;
    const vec *masks;
    cvec *image, *result; /* in bands */
    int64_t *turns;       /* for each band the frame that may add to it; then the next frame */
} Plan;

INLINE int64_t vectors_for(int64_t count) { return (count + LANES - 1) / LANES; }

/* The odd extra keeps successive strips off the same cache sets. */
INLINE int64_t strip_stride(const Plan *plan) { return vectors_for(plan->columns) * LANES + 1; }

INLINE int64_t line_length(const Plan *plan) {
    int64_t down = plan->down.length, across = plan->across.length;
    return vectors_for(down > across ? down : across) * LANES;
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
                         vec *mask_gradient) {
    const int64_t bands = vectors_for(plan.columns), strips = vectors_for(plan.down.length);
    for (int64_t band = 0; band < bands; band++) {
        for (int64_t strip = 0; strip < strips; strip++)
            transpose(half + strip * strip_stride(&plan) + band * LANES, line + strip * LANES);
        inverse_fft(line, &plan.down);
        for (int64_t row = 0; mask_gradient && row < plan.rows; row++) {
            const cvec image = plan.image[band * plan.rows + row];
            store_complex(mask_gradient + 2 * ((frame * plan.rows + row) * bands + band),
                          product(line[row], (cvec){image.re, -image.im}));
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
    const int goes_out = task.operation != BACK, comes_back = task.operation >= BACK;
    cvec *line = work, *half = work + line_length(&plan);
    if (goes_out) transform_bands(plan, frame, line, half);
    for (int64_t strip = 0; strip < strips; strip++) {
        cvec *kept = half + strip * strip_stride(&plan);
        if (goes_out) {
            for (int64_t i = 0; i < plan.columns; i++) line[i] = kept[i];
            clear(line, plan.columns, length);
            forward_fft(line, &plan.across);
        }
        const int64_t at = (frame * strips + strip) * length;
        work_on_strip(line, length, at, task, task.sums + SUMS * frame);
        if (comes_back) {
            inverse_fft(line, &plan.across);
            for (int64_t i = 0; i < plan.columns; i++) kept[i] = line[i];
        }
    }
    if (comes_back) gather_bands(plan, frame, line, half, task.mask_gradient);
}

int64_t work_floats(const Plan *plan) {
    return 2 * LANES * (line_length(plan) + vectors_for(plan->down.length) * strip_stride(plan));
}

/* Each thread calls this with its own work buffer, and takes frames until none is left. */
void sweep(const Plan *plan, const Task *task, cvec *work) {
    int64_t *next = plan->turns + vectors_for(plan->columns), frame;
    while ((frame = __atomic_fetch_add(next, 1, __ATOMIC_RELAXED)) < plan->frames)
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

void load_image(const Plan *plan, float *image) { move_image(*plan, image, 1); }
void read_result(const Plan *plan, float *image) { move_image(*plan, image, 0); }
