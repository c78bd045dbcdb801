/* Run the simulator, and at its pauses the update's Program. It decides nothing: it carries numbers.
 *
 * `Run._serve` in simulator.py does the same. Whatever cannot be done here is left to it: `drive`
 * then returns with the simulator still waiting.
 */
#ifdef _WIN32
#include <windows.h>
static double clock_seconds(void) {
  LARGE_INTEGER count, rate;
  QueryPerformanceCounter(&count);
  QueryPerformanceFrequency(&rate);
  return (double)count.QuadPart / (double)rate.QuadPart;
}
#else
#include <time.h>
static double clock_seconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
}
#endif

enum { START = 1, UPDATE = 3, KEEP = 4, LOG = 5 }; /* Services */
enum { REACHED = 2, UNSAFE = 3 };                  /* Outcomes */
enum { SIMULATOR_BLOCKS = 200000 };
enum { SECONDS, TIME, OUTCOME, FIRST_RECORD }; /* with which a row of the log begins */
#define PATIENCE 0.1 /* s, after which Python gets a turn */
#define LONGEST_CASE 0.5 /* s. A longer one is left to Python, which hears Ctrl-C and adds little */

typedef struct {
  Machine simulator;
  Updates updates;
  Copies logged_by_simulator, logged_by_update;
  long service, keep, rows, run_block; /* in the simulator */
  const double* fresh; /* the memory that a start begins from; null if Python must make it */
  double seconds;      /* that the last update took, or 0 if it was left to Python */
  double* log;
  long width, capacity, logged;
  /* For whole cases, a row each: the simulator's memory, the update's, and a summary. That is
   * whether it went well, when its reference reached the target, and the sum of each record.
   */
  double *simulators, *update_memories, *summaries;
  long cases, next_case, records;
} Driver;

static int serve_update(Driver* d, const double* memory, long block) {
  const double began = clock_seconds();
  d->seconds = 0;
  if (!run_update(&d->updates, memory, d->simulator.memory, block)) return 0;
  carry(d->simulator.memory, d->updates.machine.memory, d->updates.answered);
  d->seconds = clock_seconds() - began;
  return 1;
}

/* Return whether the service that the simulator waits for has been done. */
static int serve(Driver* d) {
  double *memory = d->simulator.memory, *row = d->log + d->logged * d->width;
  const Updates* u = &d->updates;
  const long service = (long)memory[d->service];
  if (service == START && !(d->fresh && serve_update(d, d->fresh, u->start_block))) return 0;
  if (service == UPDATE && !serve_update(d, u->kept, u->update_block)) return 0;
  if (service == LOG) {
    if (d->logged == d->capacity) return 0;
    row[SECONDS] = d->seconds;
    carry(row, memory, d->logged_by_simulator);
    carry(row, u->machine.memory, d->logged_by_update);
    ++d->logged;
  }
  if ((service == KEEP || service == LOG) && memory[d->keep] != 0) {
    copy(u->kept, u->machine.memory, u->machine.size);
  }
  memory[d->service] = 0;
  return 1;
}

/* Go on until the run is over, or needs Python, or has filled its table. Return 0 for Python. */
static int simulate(Driver* d, double deadline) {
  const Machine* s = &d->simulator;
  int result;
  do {
    if (!serve(d)) return 0;
    result = resume(s, SIMULATOR_BLOCKS);
  } while (result == PAUSED && s->memory[d->service] != 0 && clock_seconds() < deadline);
  return result != OUTSIDE_TABLE && result != NOT_COMPILED;
}

/* One case, which keeps no rows. Return whether it ran to its end with no unsafe update. */
static int run_case(Driver* d, double* summary) {
  const double deadline = clock_seconds() + LONGEST_CASE;
  double* memory = d->simulator.memory;
  long k, n;
  enter(&d->simulator, d->run_block);
  summary[1] = NAN;
  while (memory[0] != 0) {
    memory[d->rows] = 0;
    d->logged = 0;
    if (!(simulate(d, deadline) || d->logged == d->capacity) || clock_seconds() > deadline) return 0;
    for (n = 0; n < d->logged; ++n) {
      const double* row = d->log + n * d->width;
      if (row[OUTCOME] >= UNSAFE) return 0;
      if (row[OUTCOME] != REACHED) summary[1] = NAN;
      else if (isnan(summary[1])) summary[1] = row[TIME];
      for (k = 0; k < d->records; ++k) summary[2 + k] += row[FIRST_RECORD + k];
    }
  }
  return 1;
}

int drive(Driver* d) {
  const double deadline = clock_seconds() + PATIENCE;
  if (!d->cases) return simulate(d, deadline);
  while (d->next_case < d->cases && clock_seconds() < deadline) {
    double* summary = d->summaries + d->next_case * (2 + d->records);
    d->simulator.memory = d->simulators + d->next_case * d->simulator.size;
    d->fresh = d->updates.kept = d->update_memories + d->next_case * d->updates.machine.size;
    summary[0] = run_case(d, summary);
    ++d->next_case;
  }
  return 1;
}
