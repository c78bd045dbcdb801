/* A reference governor as an engineer would write it for one plant: the cart, or with SLEW the slew.
 *
 * It has the bounds of ours. Each Runge-Kutta step must pass a test of its interpolant's defect, and
 * the speed is bounded over the control points of that interpolant. A step that fails either is
 * halved. It has the same search too, but predicts each trial over the whole horizon.
 */
#include <math.h>
#include <string.h>

#define CLEARANCE 1e-5 /* of each limit, that a new reference must leave */

#ifdef SLEW
enum { AXES = 3, HOLDS = 60 };
static const double HOLD = 0.5, MOST_INPUT = 0.1, MOST_SPEED = 0.03490658503988659;

static inline void rate(const double *x, const double *u, double *dx)
{
    static const double J[3] = {20, 15, 10};
    const double *w = x + 3, shrink = 1 - (x[0] * x[0] + x[1] * x[1] + x[2] * x[2]);
    const double along = x[0] * w[0] + x[1] * w[1] + x[2] * w[2];
    dx[0] = (shrink * w[0] + 2 * (x[1] * w[2] - x[2] * w[1]) + 2 * along * x[0]) / 4;
    dx[1] = (shrink * w[1] + 2 * (x[2] * w[0] - x[0] * w[2]) + 2 * along * x[1]) / 4;
    dx[2] = (shrink * w[2] + 2 * (x[0] * w[1] - x[1] * w[0]) + 2 * along * x[2]) / 4;
    dx[3] = (u[0] + (J[1] - J[2]) * w[1] * w[2]) / J[0];
    dx[4] = (u[1] + (J[2] - J[0]) * w[2] * w[0]) / J[1];
    dx[5] = (u[2] + (J[0] - J[1]) * w[0] * w[1]) / J[2];
}

static inline void law(const double *x, const double *r, double *u)
{
    const double a = x[0] * x[0] + x[1] * x[1] + x[2] * x[2];
    const double b = r[0] * r[0] + r[1] * r[1] + r[2] * r[2];
    const double gain = -4 / (1 + a * b + 2 * (x[0] * r[0] + x[1] * r[1] + x[2] * r[2]));
    u[0] = gain * ((1 - b) * x[0] - (1 - a) * r[0] + 2 * (x[1] * r[2] - x[2] * r[1])) - 8 * x[3];
    u[1] = gain * ((1 - b) * x[1] - (1 - a) * r[1] + 2 * (x[2] * r[0] - x[0] * r[2])) - 8 * x[4];
    u[2] = gain * ((1 - b) * x[2] - (1 - a) * r[2] + 2 * (x[0] * r[1] - x[1] * r[0])) - 8 * x[5];
}
#else
enum { AXES = 1, HOLDS = 50 };
static const double HOLD = 0.1, MOST_INPUT = 1, MOST_SPEED = 0.8;

static inline void rate(const double *x, const double *u, double *dx)
{
    dx[0] = x[1];
    dx[1] = u[0] - 0.2 * x[1] * x[1] * x[1];
}

static inline void law(const double *x, const double *r, double *u)
{
    u[0] = 4 * (r[0] - x[0]) - 3 * x[1];
}
#endif

enum { STATES = 2 * AXES, BISECTIONS = 10, MOST_HALVINGS = 8 };

static inline double larger(double a, double b)
{
    return a > b ? a : b;
}

/* Move x on by h. Return whether the speed stays within `most` on the way. */
static int advance(double *x, const double *u, double h, double most, int halvings)
{
    double k1[STATES], k2[STATES], k3[STATES], k4[STATES], y[STATES], end[STATES];
    double slope[STATES], probed[STATES], error = 0, bound = 0, speed = 0;
    int i;
    rate(x, u, k1);
    for (i = 0; i < STATES; ++i) y[i] = x[i] + h / 2 * k1[i];
    rate(y, u, k2);
    for (i = 0; i < STATES; ++i) y[i] = x[i] + h / 2 * k2[i];
    rate(y, u, k3);
    for (i = 0; i < STATES; ++i) y[i] = x[i] + h * k3[i];
    rate(y, u, k4);
    for (i = 0; i < STATES; ++i) {
        const double change = h / 6 * (k1[i] + 2 * (k2[i] + k3[i]) + k4[i]);
        end[i] = x[i] + change;
        /* Hermite's cubic, a quarter of the way along */
        y[i] = x[i] + 0.15625 * change + h * (0.140625 * k1[i] - 0.046875 * k4[i]);
        slope[i] = 1.125 * change + h * (0.1875 * k1[i] - 0.3125 * k4[i]);
    }
    rate(y, u, probed);
    for (i = 0; i < STATES; ++i) {
        const double defect = (slope[i] - h * probed[i]) / larger(fabs(x[i]), 1);
        error += defect * defect;
    }
    for (i = AXES; i < STATES; ++i) {
        const double inner = larger(fabs(x[i] + h / 3 * k1[i]), fabs(end[i] - h / 3 * k4[i]));
        const double farthest = larger(inner, larger(fabs(x[i]), fabs(end[i])));
        bound += farthest * farthest;
        speed += end[i] * end[i];
    }
    if (error <= STATES * 1e-12) {
        if (speed > most * most) return 0;
        if (bound <= most * most) {
            memcpy(x, end, sizeof end);
            return 1;
        }
    }
    return halvings < MOST_HALVINGS && advance(x, u, h / 2, most, halvings + 1)
        && advance(x, u, h / 2, most, halvings + 1);
}

static int is_safe(const double *state, const double *r, double clearance)
{
    double x[STATES], u[AXES];
    int k, i;
    memcpy(x, state, sizeof x);
    for (k = 0;; ++k) {
        law(x, r, u);
        for (i = 0; i < AXES; ++i) {
            if (!(fabs(u[i]) <= MOST_INPUT - clearance)) return 0;
        }
        if (k == HOLDS) return 1;
        if (!advance(x, u, HOLD, MOST_SPEED - clearance, 0)) return 0;
    }
}

void by_hand(const double *state, double *reference, const double *target)
{
    double best[AXES], r[AXES], low = 0, high = 1, kappa = 1;
    int k, i, moves = 0;
    for (i = 0; i < AXES; ++i) moves |= reference[i] != target[i];
    for (k = 0; moves && k <= BISECTIONS && low < high; ++k) {
        for (i = 0; i < AXES; ++i) r[i] = k ? reference[i] + kappa * (target[i] - reference[i]) : target[i];
        if (is_safe(state, r, CLEARANCE)) {
            low = kappa;
            memcpy(best, r, sizeof r);
        } else {
            high = kappa;
        }
        kappa = low > 0 ? sqrt(low * high) : larger(high * (high < 0.5 ? high : 0.5), 0x1p-40);
    }
    if (low > 0) {
        memcpy(reference, best, sizeof best);
    } else if (!is_safe(state, reference, 0)) {
        reference[0] = NAN;
    }
}
