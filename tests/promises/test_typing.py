"""The choices that the public signatures name are the ones that the code accepts."""

import inspect
from dataclasses import fields
from typing import get_args

import calib
from acquisition.runs.procedures import RunKeywords
from acquisition.runs.wiring import Wiring
from calib import choices
from calib.api.fitting import RefitKeywords
from calib.formats.controllers.registry import CONTROLLERS
from calib.formats.export.listings import LISTINGS
from calib.identify.global_optimisers import SEARCHES
from calib.measurements import KINDS
from calib.planning.optimal_design import OBSERVABILITY_INDICES


def test_each_literal_lists_its_registry():
    assert set(get_args(choices.MeasurementType)) == set(KINDS)
    assert set(get_args(choices.ControllerFormat)) == set(CONTROLLERS)
    assert set(get_args(choices.ExportFormat)) == {*CONTROLLERS, "urdf", "ur", "mjcf", *LISTINGS}
    assert set(get_args(choices.GlobalSearch)) == set(SEARCHES)
    assert set(get_args(choices.PathSearchName)) == {"cbpso", *SEARCHES}
    assert set(get_args(choices.PlanCriterion)) == {"tool", *OBSERVABILITY_INDICES}


def test_typed_keywords_are_those_that_are_passed_on():
    keywords = {
        name
        for function in (calib.fit, calib.identify_dynamics)
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.kind is parameter.KEYWORD_ONLY
    }
    # A result keeps its tables as they were joined.
    assert set(RefitKeywords.__annotations__) == keywords - {"join"}
    assert set(RunKeywords.__annotations__) == {"yes", *(field.name for field in fields(Wiring))}
