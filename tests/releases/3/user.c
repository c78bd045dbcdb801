/* Every name of the exported interface, as a program of this release uses it. */
#include "lag_controller.h"

typedef char statuses_keep_their_numbers[LAG_OK == 0 && LAG_BUSY == 1 && LAG_BAD_INPUT == 2
    && LAG_OUTSIDE_DOMAIN == 3 && LAG_NOT_READY == 4 && LAG_INFEASIBLE == 5 && LAG_DISCARDED == 6
    && LAG_NUMERIC_FAULT == 7 && LAG_BLOCKED == 8 && LAG_BRIDGED == 9 ? 1 : -1];

int main(void)
{
    static lag_controller controller;
    static lag_workspace workspace;
    static unsigned char saved[LAG_SAVED_BYTES];
    const lag_state state = {.x = 0.0};
    const lag_measured measured = {.feed = 0.001};
    const lag_reference waypoints[LAG_MAX_WAYPOINTS] = {{.r = 0.1}};
    lag_parameters parameters;
    lag_reference target;
    lag_command command;
    lag_margins margins;
    lag_status status;

    lag_default_parameters(&parameters);
    lag_default_target(&target);
    if (lag_init(&controller, &workspace, &parameters, &target, 0.0, &state)) return 1;
    if (lag_set_parameters(&controller, &workspace, &controller.parameters, 0.0, &state)) return 2;
    target.r = 2.0;
    if (lag_set_target(&controller, &workspace, &target) || controller.target.r != 2.0) return 3;
    if (lag_set_measured(&controller, &workspace, &measured)) return 4;
    if (lag_set_route(&controller, &workspace, waypoints, 1)) return 5;
    if (lag_update(&controller, &workspace, 0.0, &state) || controller.reference.r != 0.1) return 6;
    if (lag_save(&controller, saved, sizeof saved)) return 7;
    if (lag_restore(&controller, &workspace, saved, sizeof saved)) return 8;
    if (lag_update_begin(&controller, &workspace, 0.0, &state, 0)) return 9;
    do {
        status = lag_update_continue_for(&workspace, 5);
    } while (status == LAG_BUSY);
    if (lag_update_continue(&workspace) || lag_update_apply(&controller, &workspace, 0.0)) return 10;
    if (lag_step(&controller, &workspace, 0.0, &state, &command)) return 11;
    if (command.u != controller.reference.r || controller.hold != LAG_HOLD) return 12;
    if (controller.arrived) return 13;
    if (lag_set_route(&controller, &workspace, waypoints, 0)) return 14;
    if (lag_update(&controller, &workspace, 0.0, &state)) return 15;
    if (controller.held_by != 0 || controller.held_ahead < 0) return 16;
    margins = controller.margins;
    return margins.lead < 0 || LAG_STEPS_PER_UPDATE != 1 || LAG_MAX_DELAY < 0
        || LAG_MAX_PREDICTIONS < 0 || LAG_MAX_INIT_PREDICTIONS < 0;
}
