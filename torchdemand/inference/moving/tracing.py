"""A posterior with a moving baseline, recorded as a `Program`."""

from typing import Any

import numpy as np
import torch

from torchdemand.core.jit.compiled import as_array
from torchdemand.core.param import substitute
from torchdemand.core.runtime import first_order, unvalidated
from torchdemand.inference.moving.program import Predictor, Program
from torchdemand.inference.tape.recording import Tape
from torchdemand.modules.baseline.compiled import nanoseconds
from torchdemand.modules.media.compiled import Inputs, Plain
from torchdemand.modules.media.response import NANOSECONDS
from torchdemand.modules.media.tracing import traced_media


@unvalidated()
@first_order(False)
def traced_program(target: Any) -> Program:
    """For a `MovingTarget`. What has no compiled code of its own goes on the tape, cell by cell."""
    model, anatomy, batch = target.model, target.anatomy, target.batch
    series, periods = shape = batch.target.shape
    built_in = anatomy.built_in_media()
    fixed = [name for name in target.linear if name not in target.varying]
    others = [name for name in model.terms if name not in (target.name, built_in, *fixed)]
    has_cells = any(name in anatomy.terms for name in others) or target.term.calibrated
    has_cells |= any(hasattr(term, "calibration") for term in model.calibrated_terms)
    tape = Tape(target.dimension, vectorised=has_cells)

    x = tape.inputs[None]
    media: Plain | Inputs = Plain.none()
    settings = np.zeros((0, 0), np.uint64)
    if built_in:
        with substitute(target._unpack(x)[0]):
            media, settings = traced_media(model.terms[built_in], batch.terms[built_in], tape.slots)

    exposure = tape.later(len(settings), series)
    natural, prior = target._natural(x, {built_in: exposure.permute(1, 0)[None]})
    values, pieces = target._unpack(natural)
    with substitute(values):
        prior = target._add_log_prior(target._fixed.value(natural) + prior, values, pieces)
        for name, term in model.terms.items():
            if term.calibrated and name == built_in:
                prior = prior + term._log_evidence(model.training_what_if, exposure[None])
            elif term.calibrated and name != target.name:
                prior = prior + term.log_calibration(model.training_what_if)
        linear = [model.terms[name] for name in (built_in, *fixed) if name]
        coefficients = [
            tape.slots(each.by_series()[0, ..., 0].expand(-1, series)) for each in linear
        ]
        offset = np.zeros((0, periods), np.uint64)
        if others:
            total: Any = sum(model.terms[name](batch.terms[name]) for name in others)
            offset = tape.slots(total.expand(1, *shape))[0]
        prior = prior + target._traced_prior(pieces)
        errors = target._traced_errors(tape, values, pieces)

    explained, counted = target._traced_target()
    per_cell = counted / target.data["size"]
    features = [model.terms[k].features(batch.terms[k]).expand(-1, *shape) for k in fixed]
    predictor = Predictor(
        as_array(explained * per_cell),
        as_array(torch.cat([per_cell.new_zeros(0, *shape), *features]) * per_cell),
        as_array(per_cell),
        as_array(target._weight(built_in) if built_in else per_cell),
        settings,
        tape.slots(exposure),
        np.concatenate([np.zeros((0, series), np.uint64), *coefficients]),
        offset,
    )
    prior_at = int(tape.slots(prior)[0])
    values_at = np.concatenate([tape.slots(values[p]).ravel() for p in target.params.values()])
    time = nanoseconds(errors.grid) + NANOSECONDS * (media.spend.padded.size + 4 * offset.size)
    return Program(tape.finished(), prior_at, media, predictor, errors, values_at, time)
