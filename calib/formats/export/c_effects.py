"""A machine's effects as C functions, for the header that `calib export` writes.

The formulas are those of `calib.model.effects.kinds`. A test compiles them and compares the two.
"""

import textwrap
from collections.abc import Iterator
from string import Template

from calib.formats.controllers.base import sanitized_name
from calib.model.effects.kinds import FADE, Backlash, Compliance, Curve, Cyclic, Effect, Scale, Thermal
from calib.model.effects.loads import MOMENTS
from calib.model.machine import Machine

# Columns of a table's lines in the header, which keeps them within the usual limits of C style guides.
_TABLE_WIDTH = 100

_FUNCTIONS = Template("""\
/* The effects, in C99. They go with the CALIB_ parameters above, and not with the CALIB_RIGID_ ones.
 *
 * The kinematics work in true joint values, and the drives in readings:
 *     true value = reading + pkm_calib_joint_error(...) + pkm_calib_sag(...)
 * To move to a pose:
 *  1. Divide its x, y and z by 1 + pkm_calib_growth(temperature).
 *  2. Solve your inverse kinematics for each joint's true value.
 *  3. Subtract pkm_calib_sag(joint, loads, payload). If you skip this, the sag stays uncompensated,
 *     and the CALIB_RIGID_ parameters without any effects may then be the better choice.
 *  4. Command pkm_calib_reading(joint, that value, direction, temperature).
 *
 * joint: $joints.
 * direction: +1 if the joint last moved towards higher readings, -1 if towards lower ones, 0 if unknown.
 * temperature: in degrees Celsius, or NAN if unknown. payload: in kg, or NAN if unknown.
 * Readings, true values and errors are in the unit of the joint's column in a table.
 */
#include <math.h>

#define PKM_CALIB_JOINTS $joint_count
#define PKM_CALIB_LOADS $load_count
#define PKM_CALIB_TURN 6.283185307179586
$tables
/* How far a value lies above its reference, or 0 if it is unknown. */
static inline double pkm_calib_above(double value, double reference)
{
    return isnan(value) ? 0.0 : value - reference;
}

/* The reading, moved by a multiple of repeat to lie nearest to middle. A repeat of 0 means none. */
static inline double pkm_calib_nearest(double reading, double middle, double repeat)
{
    return repeat > 0.0 ? reading - repeat * rint((reading - middle) / repeat) : reading;
}

/* 1 within the measured range, falling smoothly to 0 outside it. */
static inline double pkm_calib_fade(double reading, double low, double high, double repeat)
{
    double middle = (low + high) / 2.0;
    double outside = fabs(pkm_calib_nearest(reading, middle, repeat) - middle) - (high - low) / 2.0;
    double root = cos(PKM_CALIB_TURN / 4.0 * fmin(fmax(outside / ($fade * (high - low)), 0.0), 1.0));
    return root * root;
}

/* A Catmull-Rom spline through a table, which closes on itself or else goes on with zeros. */
static inline double pkm_calib_curve(
    const double *table, int count, double start, double step, double repeat, int closed, double reading)
{
    double place = (pkm_calib_nearest(reading, start + step * (count - 1) / 2.0, repeat) - start) / step;
    double before = floor(fmin(fmax(place, -3.0), count + 2.0));
    double t = fmin(fmax(place - before, 0.0), 1.0), error = 0.0;
    double weights[4] = {
        t * (t * (2 - t) - 1), t * t * (3 * t - 5) + 2, t * (t * (4 - 3 * t) + 1), t * t * (t - 1)};
    for (int n = 0; n < 4; n++) {
        int index = (int)before + n - 1;
        if (closed) index = (index % count + count) % count;
        if (index >= 0 && index < count) error += weights[n] / 2.0 * table[index];
    }
    return error;
}

/* A joint's true value minus its reading, from every effect but sag. */
static inline double pkm_calib_joint_error(int joint, double reading, int direction, double temperature)
{
    double error = 0.0;
    (void)joint, (void)reading, (void)direction, (void)temperature;
$errors    return error;
}

/* The reading at which a joint takes a true value, sag apart. Each step shrinks the miss by the errors' slope. */
static inline double pkm_calib_reading(int joint, double true_value, int direction, double temperature)
{
    double reading = true_value;
    for (int n = 0; n < 100; n++) {
        double before = reading;
        reading = true_value - pkm_calib_joint_error(joint, before, direction, temperature);
        if (fabs(reading - before) <= 1e-12 * (1.0 + fabs(reading))) break;
    }
    return reading;
}

/* How far a joint yields to gravity. $loads */
static inline double pkm_calib_sag(int joint, const double *loads, double payload)
{
    double error = 0.0;
    (void)joint, (void)loads, (void)payload;
$sags    return error;
}

/* The fraction by which the whole machine has grown about the origin of its base frame. */
static inline double pkm_calib_growth(double temperature)
{
    double growth = 0.0;
    (void)temperature;
$growths    return growth;
}
""")

_LOADS = Template("""\
The PKM_CALIB_LOADS loads come from your own kinematics.
 * Each is the force (N) or torque (N m) that a unit weight puts on this joint, towards higher readings.
 * For 1 kg at a point, it is gravity . d(point)/d(joint), with the other driven joints held, gravity =
 * ($gravity) m/s^2 in the base frame, the point in m, and the joint's motion in rad if it turns, and
 * otherwise in m of real travel, even if it is read in counts or turns.
$points
""")


def effects_in_c(machine: Machine) -> str:
    """Return the tables and the functions that apply the machine's effects, as C99 source."""
    effects = list(machine.effects)
    points = list(dict.fromkeys(name for effect in effects for name, _, _ in _sag_terms(effect)))
    errors, sags, growths = [], [], []
    for number, effect in enumerate(effects):
        if not effect.joint:
            growths.append(f"    growth += {_warming(effect)} * {_number(effect.sizes[0])};\n")
            continue
        start = (
            f"    if (joint == {machine.joints.index(effect.joint)}) /* {effect.name} */\n        error += "
        )
        if isinstance(effect, Compliance):
            sags.append(f"{start}{_sag(effect, points)};\n")
        else:
            errors.append(f"{start}{_error(effect, number)};\n")
    joints = ", ".join(f"{n} for {sanitized_name(name)}" for n, name in enumerate(machine.joints))
    return _FUNCTIONS.substitute(
        joints=joints,
        joint_count=len(machine.joints),
        load_count=len(points),
        fade=FADE,
        tables="".join(_tables(effects)),
        errors="".join(errors),
        loads=_loads_comment(machine, points),
        sags="".join(sags),
        growths="".join(growths),
    )


def _number(value: float | None) -> str:
    return f"({float(value)!r})" if value and value < 0 else repr(float(value or 0))


def _tables(effects: list[Effect]) -> Iterator[str]:
    for number, effect in enumerate(effects):
        if isinstance(effect, Curve):
            values = textwrap.wrap(
                ", ".join(map(repr, effect.sizes.tolist())), _TABLE_WIDTH, break_on_hyphens=False
            )
            yield (
                f"\n/* The errors of {sanitized_name(effect.joint)} at the readings {effect.start:g}, "
                f"{effect.start + effect.step:g}, and so on. */\n"
                f"static const double pkm_calib_table{number}[{len(effect.sizes)}] = {{\n"
                + "".join(f"    {line}\n" for line in values)
                + "};\n"
            )


def _warming(effect: Effect) -> str:
    assert isinstance(effect, Thermal)
    return f"pkm_calib_above(temperature, {_number(effect.reference)})"


def _error(effect: Effect, number: int) -> str:
    """Return the C expression for the error of a joint's effect, which is entry `number` of the machine."""
    sizes = list(map(_number, effect.sizes[:2]))
    match effect:
        case Scale():
            return f"{sizes[0]} * (reading - {_number(effect.about)})"
        case Backlash():
            return f"-0.5 * direction * {sizes[0]}"
        case Cyclic():
            place = "reading"
            if effect.measured and effect.repeat:
                place = f"pkm_calib_nearest(reading, {_number(sum(effect.measured) / 2)}, {_number(effect.repeat)})"
            angle = f"PKM_CALIB_TURN * {place} / {_number(effect.period)}"
            wave = f"{sizes[0]} * cos({angle})\n            + {sizes[1]} * sin({angle})"
            if not effect.measured:
                return wave
            form = ", ".join(map(_number, (*effect.measured, effect.repeat)))
            return f"({wave})\n            * pkm_calib_fade(reading, {form})"
        case Curve():
            form = ", ".join(map(_number, (effect.start, effect.step, effect.repeat)))
            table = f"pkm_calib_table{number}, {len(effect.sizes)}"
            return f"pkm_calib_curve({table}, {form}, {effect.is_closed:d}, reading)"
        case Thermal():
            return f"{_warming(effect)} * ({sizes[0]} + {sizes[1]} * (reading - {_number(effect.about)}))"
    raise NotImplementedError(effect.name)


def _sag_terms(effect: Effect) -> list[tuple[str, float, bool]]:
    """Return the point and the size of each term of a sag that is not zero, and whether it is the payload's."""
    if not isinstance(effect, Compliance):
        return []
    named = enumerate(zip((*effect.weights, *effect.payloads), effect.sizes, strict=True))
    return [(name, size, n >= len(effect.weights)) for n, (name, size) in named if size]


def _sag(effect: Compliance, points: list[str]) -> str:
    """Return the C expression for a joint's sag. `points` names the entries of the array `loads`."""
    further = f" * pkm_calib_above(payload, {_number(effect.reference)})"
    terms = [
        f"{_number(size)} * loads[{points.index(name)}]" + further * carried
        for name, size, carried in _sag_terms(effect)
    ]
    return "\n            + ".join(terms) or "0.0"


def _loads_comment(machine: Machine, points: list[str]) -> str:
    if not points:
        return "This machine has no sag, so loads may be a null pointer."
    lines = [
        f" * loads[{n}]: the load of 1 kg at 1 m along the platform's {name[-1]} axis, less that of 1 kg at its origin."
        if name in MOMENTS
        else f" * loads[{n}]: the load of 1 kg at the origin of the frame '{sanitized_name(name)}'."
        for n, name in enumerate(points)
    ]
    gravity = ", ".join(f"{value:z.6g}" for value in machine.effects.gravity)
    return _LOADS.substitute(gravity=gravity, points="\n".join(lines))
