"""The dynamic model that a machine file gives by itself: its known bodies, and any friction under [dynamics.known]."""



from calib.dynamics.regressor import Regressor, body_basis


def known_values(regressor: Regressor) -> dict[str, float]:
    """Return the value, in SI units, of each of the regressor's terms that the machine file gives.

    A term that the file does not give has no entry.
    """
    dynamics, values = regressor.machine.dynamics, {}
    for body in dynamics.bodies:
        if body.known is not None:
            names = [term.name for term in regressor.terms if (term.role, term.owner) == ("body", body.name)]
            values |= dict(zip(names, body.known[body_basis(body).argmax(axis=1)].tolist(), strict=True))
    return values | dict(dynamics.known)
