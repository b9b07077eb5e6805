"""Worked examples from *Parallel Manipulators, New Developments* (Ryu 2008), as machine files for the tests."""

from functools import cache

from calib.model.machine_file import parse_machine

_FREE_PLATFORM = 'platform = "tx(x) ty(y) tz(z) Rz(yaw) Ry(pitch) Rx(roll)"'

# Chapter 19. The first pivot and both legs are driven.
TWO_RPR = """
format = 1
name = "2-RPR"
[structure]
joints = ["q1", "q2", "q3"]
passive = ["p"]
platform = "Rz(q1) tx(q2) Rz(p) tx(c)"
rods = [{ from = "tx(a)", to = "platform tx(b - c)", length = "q3" }]
[parameters]
a = 1000
b = 400
c = 200
[home]
q1 = 58.2
q2 = 1228.6
p = -98.2
"""


def three_rps(radius, leg, azimuth=0.0):
    """Chapters 16 and 18: both radii are equal, the hinges are tangential, and z is up."""
    balls = ",\n".join(
        f'{{ from = "Rz({turn}) tx(r) Ry(h{n}) tz(q{n})", to = "platform Rz({turn}) tx(r)" }}'
        for n, turn in ((1, azimuth), (2, azimuth + 120), (3, azimuth + 240))
    )
    return f"""
format = 1
[structure]
joints = ["q1", "q2", "q3"]
passive = ["x", "y", "z", "roll", "pitch", "yaw", "h1", "h2", "h3"]
{_FREE_PLATFORM}
balls = [{balls}]
[parameters]
r = {radius}
[home]
z = {leg}
q1 = {leg}
q2 = {leg}
q3 = {leg}
"""


def _three_upu(legs, rest):
    """Each leg ends in a hinge, which is written as two balls, so that the Jacobian is not square."""
    balls = ",\n".join(
        f'{{ from = "{start} {offset}", to = "platform {end} {offset}" }}'
        for start, end, axis in legs
        for offset in ("", f"{axis}(100)")
    )
    return f"""
format = 1
[structure]
joints = ["q1", "q2", "q3"]
passive = ["x", "y", "z", "roll", "pitch", "yaw", "u1", "v1", "w1", "u2", "v2", "w2", "u3", "v3", "w3"]
{_FREE_PLATFORM}
balls = [{balls}]
{rest}"""


# Chapter 18: the legs lie along three edges of a cube of 1 m.
CUBE_UPU = _three_upu(
    [
        (f"{turn} tx(m) Rx(u{n}) Rz(v{n}) ty(q{n}) Rx(w{n})", f"{turn} tz(-m)", "tz")
        for n, turn in ((1, ""), (2, "Rz(90) Rx(90)"), (3, "Ry(-90) Rx(-90)"))
    ],
    """
[parameters]
m = 1000
[home]
x = 1000
y = 1000
z = 1000
q1 = 1000
q2 = 1000
q3 = 1000
[workspace]
x = [950, 1050]
y = [950, 1050]
z = [950, 1050]
""",
)

# This one is not from the book. Its outer axes are radial, so every pose on its axis is a constraint singularity.
RADIAL_UPU = _three_upu(
    [
        (f"Rz({turn}) tx(R) Rz(90) Ry(u{n}) Rx(v{n}) tz(q{n}) Rx(w{n})", f"Rz({turn}) tx(r) Rz(90)", "ty")
        for n, turn in ((1, 0), (2, 120), (3, 240))
    ],
    """
[parameters]
R = 300
r = 100
[home]
x = 0
y = 0
z = 400
q1 = 447
v1 = -26
q2 = 447
v2 = -26
q3 = 447
v3 = -26
[workspace]
x = [-50, 50]
y = [-50, 50]
z = [350, 450]
""",
)


@cache
def machine_of(text):
    return parse_machine(text, "machine.toml")
