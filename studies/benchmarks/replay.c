/* Replay a run through an export whose prefix is `flight`, and measure its updates one by one.
 *
 *   replay time ROWS MOMENTS     prints the seconds of each update, and keeps what it began from
 *   replay count MOMENTS K ...   repeats updates K ... in `counted`, for an instruction counter
 *
 * Each row holds the time, the state and the target of one sample. If BY_HAND is defined, the
 * governor of by_hand.c is given the same updates, and its seconds and its miss are printed too.
 */
#define _POSIX_C_SOURCE 199309L
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "flight_controller.h"

enum { ROUNDS = 7, REFERENCES = sizeof(flight_reference) / sizeof(double) };

typedef struct {
    double t;
    flight_state state;
    flight_reference target;
} Row;

typedef struct {
    Row row;
    flight_controller controller;
    flight_workspace workspace;
} Moment;

void by_hand(const double *state, double *reference, const double *target);

static Moment now, trial;

__attribute__((noinline)) flight_status counted(Moment *m)
{
    const flight_status status = flight_update(&m->controller, &m->workspace, m->row.t, &m->row.state);
    __asm__ volatile(""); /* or the call becomes a jump, and the counter never sees this return */
    return status;
}

#ifdef BY_HAND
static flight_status hand_update(Moment *m)
{
    by_hand((double *)&m->row.state, (double *)&m->controller.reference, (double *)&m->row.target);
    return FLIGHT_OK;
}
#endif

static double clock_seconds(void)
{
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return (double)t.tv_sec + 1e-9 * (double)t.tv_nsec;
}

/* It leaves the result in `trial`. */
static double least_seconds(flight_status (*update)(Moment *))
{
    double least = INFINITY;
    int round;
    for (round = 0; round < ROUNDS; ++round) {
        double began;
        flight_status status;
        trial = now;
        began = clock_seconds();
        status = update(&trial);
        least = fmin(least, clock_seconds() - began);
        if (status != FLIGHT_OK && status != FLIGHT_BLOCKED) exit(10 + (int)status);
    }
    return least;
}

static void time_update(void)
{
    double ours, theirs = NAN, miss = 0;
#ifdef BY_HAND
    double hand[REFERENCES];
    int k;
    theirs = least_seconds(hand_update);
    memcpy(hand, &trial.controller.reference, sizeof hand);
#endif
    ours = least_seconds(counted);
#ifdef BY_HAND
    for (k = 0; k < REFERENCES; ++k) miss += fabs(((double *)&trial.controller.reference)[k] - hand[k]);
#endif
    printf("%g %g %g\n", ours, theirs, miss);
    now = trial;
}

static int time_all(FILE *rows, FILE *moments)
{
    flight_controller *controller = &now.controller;
    flight_workspace *workspace = &now.workspace;
    flight_parameters parameters;
    flight_command command;
    const Row *row = &now.row;
    long k;
    flight_default_parameters(&parameters);
    for (k = 0; fread(&now.row, sizeof(Row), 1, rows) == 1; ++k) {
        if (k == 0 && flight_init(controller, workspace, &parameters, &row->target, 0, &row->state)) return 1;
        if (flight_set_target(controller, workspace, &row->target)) return 2;
        if (k % FLIGHT_STEPS_PER_UPDATE == 0) {
            fwrite(&now, sizeof now, 1, moments);
            time_update();
        }
        if (flight_step(controller, workspace, row->t, &row->state, &command)) return 3;
    }
    return fclose(moments);
}

int main(int count, char **words)
{
    FILE *first = fopen(words[2], "rb");
    int k;
    if (strcmp(words[1], "time") == 0) return time_all(first, fopen(words[3], "wb"));
    for (k = 3; k < count; ++k) {
        fseek(first, atol(words[k]) * (long)sizeof now, SEEK_SET);
        if (fread(&now, sizeof now, 1, first) != 1) return 1;
        counted(&now);
    }
    return 0;
}
