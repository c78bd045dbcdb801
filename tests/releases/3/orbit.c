/* The names that an orbit's export adds, as a program of this release uses them. */
#include "orbit_controller.h"

int main(void)
{
    static orbit_controller controller;
    static orbit_workspace workspace;
    /* At apoapsis, with a = 21,378 km, e = 0.65 and i = 18 deg. */
    const orbit_cartesian cartesian = {
        .position = {35273.7, 0.0, 0.0}, .velocity = {0.0, 1.89141, 0.61456}};
    orbit_parameters parameters;
    orbit_reference target;
    orbit_state state;
    orbit_command command;
    orbit_inertial_command inertial;

    orbit_default_parameters(&parameters);
    orbit_default_target(&target);
    if (orbit_state_from_cartesian(&parameters, 0.0, &cartesian, &state)) return 1;
    if (state.a < 21377 || state.a > 21379) return 2;
    if (orbit_init(&controller, &workspace, &parameters, &target, 0.0, &state)) return 3;
    if (orbit_update(&controller, &workspace, 0.0, &state)) return 4;
    if (orbit_step(&controller, &workspace, 0.0, &state, &command)) return 5;
    return orbit_command_to_inertial(&parameters, 0.0, &cartesian, &command, &inertial) != ORBIT_OK;
}
