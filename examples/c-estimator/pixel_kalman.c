/* A Kalman filter for each pixel on its own, as an estimator in C. From this folder:
 *
 *     cc -O2 -shared -fPIC -I../../estimators/include pixel_kalman.c -o pixel_kalman.so
 *     darkhole run recipe.ron
 *
 * Its one parameter is the rms error of the mirrors' model, as a fraction. */
#include <math.h>
#include <stdio.h>

#include "darkhole_estimator.h"

/* The covariance of one sample's real and imaginary parts. */
typedef struct {
    double re_re, re_im, im_im;
} covariance;

static double power(darkhole_complex field) { return field.re * field.re + field.im * field.im; }

uint32_t darkhole_estimator_version(void) { return DARKHOLE_ESTIMATOR_VERSION; }

int darkhole_estimator_check(const darkhole_setup *setup, size_t *state_length, char *message) {
    if (setup->parameter_count != 1 || setup->parameters[0] <= 0) {
        snprintf(message, DARKHOLE_MESSAGE_BYTES, "give the model's error, such as `parameters: [0.3]`");
        return 1;
    }
    *state_length = 3 * setup->bands * setup->pixels;
    return 0;
}

/* Folds in measured = h . field, where h = 4 probe. */
static void measure(darkhole_complex *field, covariance *p, darkhole_complex probe, double measured, double noise) {
    darkhole_complex h = {4 * probe.re, 4 * probe.im};
    darkhole_complex ph = {p->re_re * h.re + p->re_im * h.im, p->re_im * h.re + p->im_im * h.im};
    double spread = h.re * ph.re + h.im * ph.im + noise;
    double innovation = measured - (h.re * field->re + h.im * field->im);
    field->re += ph.re * innovation / spread;
    field->im += ph.im * innovation / spread;
    p->re_re -= ph.re * ph.re / spread;
    p->re_im -= ph.re * ph.im / spread;
    p->im_im -= ph.im * ph.im / spread;
}

int darkhole_estimator_update(const darkhole_setup *setup, const darkhole_iteration *iteration, double *state,
                              darkhole_complex *field, double *variance, char *message) {
    (void)message;
    covariance *p = (covariance *)state;
    size_t samples = setup->bands * setup->pixels;
    double error2 = setup->parameters[0] * setup->parameters[0];

    /* A step's error lands anywhere in the hole, so every sample gets the mean. */
    double step_contrast = 0;
    for (size_t sample = 0; sample < samples; sample++) step_contrast += power(iteration->step_field[sample]) / samples;
    for (size_t sample = 0; sample < samples; sample++) {
        int is_new = p[sample].re_re == 0 && p[sample].im_im == 0;
        double added = is_new ? variance[sample] : error2 * step_contrast;
        p[sample].re_re += added / 2;
        p[sample].im_im += added / 2;
    }

    for (size_t number = 0; number < iteration->pair_count; number++) {
        const darkhole_pair *pair = iteration->pairs[number];
        for (size_t pixel = 0; pixel < setup->pixels; pixel++) {
            if (isnan(pair->measured[pixel])) continue;
            size_t sample = pair->band * setup->pixels + pixel;
            /* The probe is no better known than a step is. */
            double noise = pair->variance[pixel] + 8 * error2 * power(pair->probe[pixel]) * iteration->contrast;
            measure(&field[sample], &p[sample], pair->probe[pixel], pair->measured[pixel], noise);
        }
    }

    for (size_t sample = 0; sample < samples; sample++) variance[sample] = p[sample].re_re + p[sample].im_im;
    return 0;
}
