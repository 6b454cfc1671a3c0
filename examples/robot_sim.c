/* Balance the nonlinear robot of robot.toml with the controller in robot.h.
 *
 * Usage: robot_sim MASS HEIGHT > run.csv
 *
 * The robot is let go at a tilt of 3 degrees, and after 5 s its body gets a knock of 1.5 rad/s.
 * The exit status is 1 if it falls, or does not end within 2 cm of where it began.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "robot.h"

enum { WHEEL, TILT, WHEEL_RATE, TILT_RATE };
static const double dt = 0.01, radius = 0.04;

/* Advance the equations of motion by one sample, in 100 Euler steps. */
static void move(double x[4], double volts, double m, double l)
{
    const double a = (3 * 0.03 + m) * radius * radius, c = 4.0 / 3 * m * l * l, h = dt / 100;
    for (int k = 0; k < 100; k++) {
        double torque = 2 * 0.317 / 6.69 * (volts - 0.468 * (x[WHEEL_RATE] - x[TILT_RATE]));
        double on_wheel = torque + m * l * radius * sin(x[TILT]) * x[TILT_RATE] * x[TILT_RATE];
        double on_body = -torque + m * 9.81 * l * sin(x[TILT]);
        double b = m * l * radius * cos(x[TILT]), det = a * c - b * b;
        x[WHEEL] += h * x[WHEEL_RATE];
        x[TILT] += h * x[TILT_RATE];
        x[WHEEL_RATE] += h * (c * on_wheel - b * on_body) / det;
        x[TILT_RATE] += h * (a * on_body - b * on_wheel) / det;
    }
}

/* A sensor's reading, with uniform noise of this standard deviation. */
static float reading(double value, double deviation)
{
    return (float)(value + deviation * sqrt(12) * ((double)rand() / RAND_MAX - 0.5));
}

int main(int argc, char **argv)
{
    if (argc != 3) {
        fputs("Usage: robot_sim MASS HEIGHT\n", stderr);
        return 2;
    }
    double m = atof(argv[1]), l = atof(argv[2]), x[4] = {0.05, 0.05, 0, 0};
    robot_state state;
    robot_reset(&state);

    puts("time,position,tilt,volts");
    for (int k = 0; k <= 1000; k++) {
        if (k == 500)
            x[TILT_RATE] += 1.5;
        float y[3] = {reading(x[WHEEL] - x[TILT], 0.005),
                      reading(x[WHEEL_RATE] - x[TILT_RATE], 0.5), reading(x[TILT_RATE], 0.01)};
        float u[1];
        robot_step(&state, y, u);

        printf("%.2f,%.4f,%.4f,%.3f\n", k * dt, radius * x[WHEEL], x[TILT], u[0]);
        move(x, u[0], m, l);
        if (!(fabs(x[TILT]) < 0.5)) {
            fprintf(stderr, "The robot fell after %.2f s.\n", k * dt);
            return 1;
        }
    }
    return fabs(radius * x[WHEEL]) < 0.02 ? 0 : 1;
}
