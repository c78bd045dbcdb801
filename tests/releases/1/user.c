/* Every name of the exported interface, as a program of this release uses it. */
#include "lag_controller.h"

typedef char statuses_keep_their_numbers[LAG_OK == 0 && LAG_BUSY == 1 && LAG_BAD_INPUT == 2
    && LAG_OUTSIDE_DOMAIN == 3 && LAG_NOT_READY == 4 && LAG_INFEASIBLE == 5 && LAG_DISCARDED == 6
    && LAG_NUMERIC_FAULT == 7 && LAG_BLOCKED == 8 ? 1 : -1];

int main(void)
{
    static lag_controller controller;
    static lag_workspace workspace;
    const lag_state state = {.x = 0.0};
    lag_parameters parameters;
    lag_reference target;
    lag_command command;
    lag_status status;

    lag_default_parameters(&parameters);
    lag_default_target(&target);
    if (lag_init(&controller, &workspace, &parameters, &target, 0.0, &state)) return 1;
    if (lag_set_parameters(&controller, &workspace, &controller.parameters, 0.0, &state)) return 2;
    target.r = 2.0;
    if (lag_set_target(&controller, &workspace, &target) || controller.target.r != 2.0) return 3;
    if (lag_update(&controller, &workspace, 0.0, &state)) return 4;
    if (lag_update_begin(&controller, &workspace, 0.0, &state, LAG_MAX_PREDICTIONS + 1)) return 5;
    if (lag_step(&controller, &workspace, 0.0, &state, &command)) return 6;
    if (command.u != controller.reference.r || controller.hold != LAG_HOLD) return 7;
    do {
        status = lag_update_continue(&workspace);
    } while (status == LAG_BUSY);
    if (lag_update_apply(&controller, &workspace, LAG_HOLD)) return 8;
    return LAG_STEPS_PER_UPDATE != 1 || LAG_MAX_DELAY < 1;
}
