"""Choose the effects that the measurements support, and fit them together with the geometry.

`families` lists what each joint could have, and `curves` has the shapes of a learned curve. `linear_model` holds their
terms in the linearised fit, on which `selection` chooses among them. `choice` runs those steps, `refit` makes the full
fit with the chosen effects, and `report` says what each is and what it gained. docs/effects.md gives the method.
"""
