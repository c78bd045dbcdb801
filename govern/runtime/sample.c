/* All the calls of one sample of a Controller. It decides nothing: it keeps the clock, unwraps
 * angles and carries numbers, as sample.py and shell.py do where this cannot be compiled.
 */
enum { OK, BUSY, BAD_INPUT, NOT_READY = 4, INFEASIBLE }; /* CStatuses */
enum { LEFT_TO_PYTHON = -1, LAW_BLOCKS = 200000 };

typedef struct {
  double stepped_at, begun_at, kept_at, next_update, last_t;
  long search, status;
} Clock;

typedef struct {
  Machine law;
  Updates updates;
  Copies loaded; /* from the controller into the law, before each call */
  long t, x, since_step, since_begun, since_kept, u, next_z, call_status, call_request, call_commit,
      call_keep, call_over, call_samples, call_insist, call_asked, call_broken, answer_ready;
  long step, begin, apply, set_target; /* the law's entries */
  long sensors, inputs, memory_size, references, angle_count, delay;
  double period, early;
  Clock* clock;
  double *controller, *angles, *before; /* the last has room for the law's memory */
  const double* turns;                  /* the place and the turn of each angle */
  double *state, *command, *target, *last_x;
} Sampler;

static long run_law(const Sampler* s, long entry, double t, const double* x) {
  double* law = s->law.memory;
  long k;
  carry(law, s->controller, s->loaded);
  law[s->t] = t;
  for (k = 0; k < s->sensors; ++k) law[s->x + k] = x ? x[k] : 0;
  for (k = 0; x && k < s->angle_count; ++k) {
    double* angle = law + s->x + (long)s->turns[2 * k];
    const double turn = s->turns[2 * k + 1];
    if (isfinite(*angle)) *angle += turn * floor((s->angles[k] - *angle) / turn + 0.5);
  }
  law[s->since_step] = t - s->clock->stepped_at;
  law[s->since_begun] = t - s->clock->begun_at;
  law[s->since_kept] = t - s->clock->kept_at;
  enter(&s->law, entry);
  return resume(&s->law, LAW_BLOCKS) == OUTSIDE_TABLE ? BAD_INPUT : (long)law[s->call_status];
}

static int commit(const Sampler* s) {
  if (s->law.memory[s->call_commit] == 0) return 0;
  copy(s->controller, s->law.memory, s->law.size);
  return 1;
}

static long apply(const Sampler* s, double t) {
  const Machine* update = &s->updates.machine;
  double* law = s->law.memory;
  long status;
  law[s->answer_ready] = s->clock->search == OK;
  if (s->clock->search == OK) carry(law, update->memory, s->updates.answered);
  status = run_law(s, s->apply, t, 0);
  if (law[s->call_over] != 0) s->clock->search = NOT_READY;
  if (commit(s) && law[s->call_keep] != 0) {
    copy(s->updates.kept, update->memory, update->size);
    s->clock->kept_at = s->clock->begun_at;
  }
  return status;
}

/* If the update needs Python, this leaves the law as if it had not begun. */
static long begin(const Sampler* s, double t) {
  double* law = s->law.memory;
  long status;
  copy(s->before, law, s->law.size);
  law[s->call_samples] = (double)s->delay;
  law[s->call_insist] = s->delay == 0;
  status = run_law(s, s->begin, t, s->state);
  if (law[s->call_request] == 0) return status;
  if (!run_update(&s->updates, s->updates.kept, law, s->updates.update_block)) {
    copy(law, s->before, s->law.size);
    return LEFT_TO_PYTHON;
  }
  s->clock->begun_at = t;
  s->clock->search = OK;
  return s->delay ? status : apply(s, t);
}

static long eventful(long status) {
  return status == BUSY || status == NOT_READY ? OK : status;
}

static void step(const Sampler* s, double t, long updated) {
  const double* law = s->law.memory;
  long k, status = run_law(s, s->step, t, s->state);
  if (commit(s)) {
    s->clock->stepped_at = s->clock->last_t = t;
    for (k = 0; k < s->angle_count; ++k) s->angles[k] = law[s->x + (long)s->turns[2 * k]];
    copy(s->command, law + s->u, s->inputs);
    copy(s->last_x, law + s->x, s->sensors);
    status = law[s->call_broken] != 0 ? INFEASIBLE : status != OK ? status : updated;
  } else {
    copy(s->controller + s->next_z, law + s->next_z, s->memory_size);
  }
  s->clock->status = status;
}

/* Return 1 if `command` holds the law's command, and 0 if the safe one is to be given. If it is
 * LEFT_TO_PYTHON, only a delayed update has been applied, and the clock has the status of that.
 */
int sample(const Sampler* s, double t) {
  Clock* clock = s->clock;
  long updated = OK;
  if (s->updates.machine.run && isfinite(t)) {
    if (s->delay) updated = eventful(apply(s, t));
    if (!(clock->next_update - s->period - s->early <= t && t < clock->next_update - s->early)) {
      const long status = begin(s, t);
      clock->status = updated;
      if (status == LEFT_TO_PYTHON) return LEFT_TO_PYTHON;
      clock->next_update = (floor((t + s->early) / s->period) + 1) * s->period;
      if (updated == OK) updated = s->delay ? eventful(status) : status;
    }
  }
  step(s, t, updated);
  return s->law.memory[s->call_commit] != 0;
}

int sample_target(const Sampler* s) {
  long status;
  copy(s->law.memory + s->call_asked, s->target, s->references);
  status = run_law(s, s->set_target, 0, 0);
  commit(s);
  return (int)status;
}
