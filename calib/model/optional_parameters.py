"""A machine type's optional parameters, which are part of the model only if the user's file lists them.

They let a type grow, by pulleys for example, while older files keep their parameters, their results and their speed.
"""

from collections.abc import Mapping
from dataclasses import replace

from calib.files.toml_document import Section
from calib.model.cable_paths import CablePath
from calib.model.chains import Chain
from calib.model.expressions import Expression, Term
from calib.model.structure import Closure, Structure


def with_listed_options(structure: Structure, own: Section, defaults: Section) -> tuple[Structure, Section]:
    """Return the structure for a file whose [parameters] are `own`, and the defaults of that structure's parameters.

    `defaults` is the machine type's file. Each name in its [optional] that `own` lacks is replaced by its value there.
    """
    optional, usual = defaults.section("optional").values, defaults.section("parameters")
    if not optional:
        return structure, usual
    own.require_case(optional)
    constants = {
        name: entry["value"] if isinstance(entry, dict) else entry
        for name, entry in optional.items()
        if name not in own.values
    }
    closures = tuple(_closure_with(constants, closure) for closure in structure.closures)
    listed = {name: entry for name, entry in optional.items() if name in own.values}
    return (
        replace(structure, platform=_chain_with(constants, structure.platform), closures=closures),
        replace(usual, values=usual.values | listed),
    )


def _expression_with(constants: Mapping[str, float], expression: Expression) -> Expression:
    """Return the expression with numbers in place of the `constants`, and without the terms that become zero."""
    terms = []
    for factor, names in expression.terms:
        for name in names:
            factor *= constants.get(name, 1.0)
        if factor:
            terms.append(Term(factor, tuple(name for name in names if name not in constants)))
    return Expression(tuple(terms))


def _chain_with(constants: Mapping[str, float], chain: Chain) -> Chain:
    steps = (step._replace(argument=_expression_with(constants, step.argument)) for step in chain.steps)
    return chain._replace(steps=tuple(step for step in steps if step.argument.terms))


def _closure_with(constants: Mapping[str, float], closure: Closure) -> Closure:
    """Return the closure with the `constants` filled in. A pulley, arm or starting point that has no other goes."""

    def is_unused(*expressions: Expression) -> bool:
        names = {name for expression in expressions for name in expression.derivatives}
        return bool(names) and names <= constants.keys()

    via, pulley, arm, zero_at = closure.path
    pulley, arm = (
        None if length is None or is_unused(length) else _expression_with(constants, length)
        for length in (pulley, arm)
    )
    if zero_at is not None:
        unused = is_unused(*(step.argument for step in zero_at.steps))
        zero_at = None if unused else _chain_with(constants, zero_at)
    path = CablePath(tuple(_chain_with(constants, chain) for chain in via), pulley, arm, zero_at)
    start = _chain_with(constants, closure.start)
    if closure.path.swivels and not path.swivels:  # The constant rotations at the end only aimed the swivel.
        while start.steps and start.steps[-1].turns and not start.steps[-1].argument.derivatives:
            start = start._replace(steps=start.steps[:-1])
    return closure._replace(
        start=start,
        end=_chain_with(constants, closure.end),
        length=closure.length and _expression_with(constants, closure.length),
        path=path,
    )
