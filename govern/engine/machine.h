/* For C that runs Machines and carries numbers between them. binding.py has the same structs. */
#define _POSIX_C_SOURCE 199309L
#include <math.h>
#include <string.h>

enum { OUTSIDE_TABLE = 1, PAUSED = 2, NOT_COMPILED = 3 }; /* what `resume` may return, beside 0 */
enum { CALLS = 6 };

typedef struct {
  int (*run)(void*, double*, double*, double*, long, long, int);
  void* late;
  double *memory, *work, *table;
  long table_size, size;
} Machine;

/* Pairs of places: each number is copied from the first to the second. */
typedef struct {
  const long* places;
  long count;
} Copies;

/* The update's Program, which has no `run` if there is no governor. */
typedef struct {
  Machine machine;
  Copies given, answered; /* from the Program that asks for an update, and back to it */
  long asking, fault, start_block, update_block, most_pauses, most_blocks;
  double* kept; /* the memory of the last update that was kept */
} Updates;

static void copy(double* to, const double* from, long count) {
  memcpy(to, from, (size_t)count * sizeof *to);
}

static void carry(double* to, const double* from, Copies copies) {
  long k;
  for (k = 0; k < copies.count; ++k) to[copies.places[2 * k + 1]] = from[copies.places[2 * k]];
}

static int resume(const Machine* m, long blocks) {
  return m->run(m->late, m->memory, m->work, m->table, m->table_size, blocks, 1);
}

static void enter(const Machine* m, long block) {
  memset(m->memory + 1, 0, CALLS * sizeof(double));
  m->memory[0] = (double)block;
}

/* Return whether it stopped within its bounds, with no question for Python and no fault. */
static int run_update(const Updates* u, const double* memory, const double* asker, long block) {
  const Machine* m = &u->machine;
  long pauses = u->most_pauses;
  copy(m->memory, memory, m->size);
  carry(m->memory, asker, u->given);
  enter(m, block);
  while (resume(m, u->most_blocks) == PAUSED && m->memory[u->asking] == 0 && pauses > 0) --pauses;
  return m->memory[0] == 0 && m->memory[u->fault] == 0;
}
