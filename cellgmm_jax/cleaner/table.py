"""The cleaner on a whole table: what each row says, revised by the rest of the evidence.

The steps run in a fixed order. In a fit, each first learns what it needs from the table as those before left it.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import logit

from cellgmm_jax.cleaner.evidence import blame, deductions, labels, panels, pile_ups, shared_slips
from cellgmm_jax.cleaner.evidence.blanks import Exemption, find_exemptions
from cellgmm_jax.cleaner.evidence.level_scales import find_level_scales
from cellgmm_jax.cleaner.evidence.neighbours import Predictor
from cellgmm_jax.cleaner.evidence.panels import Context
from cellgmm_jax.cleaner.evidence.relation_search import find_relations, for_new_rows
from cellgmm_jax.cleaner.evidence.relations import Relation
from cellgmm_jax.cleaner.evidence.series import Keys
from cellgmm_jax.cleaner.evidence.shifts import Shift, find_shifts
from cellgmm_jax.cleaner.function import CleanerOptions
from cellgmm_jax.cleaner.model import CERTAIN
from cellgmm_jax.cleaner.parts import Plan, fit_parts
from cellgmm_jax.cleaner.posterior import Ground, Revision, TablePosterior, apply, discounted, in_column
from cellgmm_jax.cleaner.rows import Evidence, RowModel, judge_rows
from cellgmm_jax.cleaner.settings import CleanerSettings
from cellgmm_jax.cleaner.units import rounded
from cellgmm_jax.estimators.findings import Values

ByColumn = Bool[np.ndarray, "p"]


class Uses(NamedTuple):
    """What each column is to the cleaner."""

    numeric: ByColumn
    categorical: ByColumn
    holds_numbers: ByColumn  # though they may be taken as labels
    names_groups: ByColumn  # the labels, and any column of names or codes that is passed through
    is_key: ByColumn  # the subject and the order, which are never changed


class TableModel(NamedTuple):
    rows: RowModel
    predictors: list[Predictor]
    shared_slips: shared_slips.SharedSlips
    relations: list[Relation]
    steadiness: Float[np.ndarray, "p 2"]
    labels: labels.LabelEvidence
    piles: pile_ups.PileUps
    exemptions: list[Exemption]


def rows_alone(rows: RowModel, p: int) -> TableModel:
    """A model that has no other evidence."""
    return TableModel(
        rows=rows,
        predictors=[],
        shared_slips=shared_slips.none_shared(p),
        relations=[],
        steadiness=np.full((p, 2), np.nan),
        labels=labels.no_label_evidence(p),
        piles=pile_ups.none_piled_up(p),
        exemptions=[],
    )


def _revise(
    model: TableModel, found: Evidence, context: Context | None, uses: Uses, settings: CleanerSettings, learn: bool
) -> TableModel:
    """Revises the posterior in place. It returns the model with what these rows add to it, or all with `learn`."""
    posterior, modelled = found.posterior, uses.numeric | uses.categorical
    explained = shared_slips.explained_cells(found, settings)
    shared = shared_slips.find_shared_slips(found, explained, uses.categorical, settings)
    model = model._replace(shared_slips=np.maximum(model.shared_slips, shared))
    apply(posterior, *shared_slips.revise_slips(found, explained, model.shared_slips))

    if learn:
        relations = find_relations(found, modelled & uses.holds_numbers, settings)
    else:
        relations = for_new_rows(found, model.relations, settings)
    model = model._replace(relations=relations)
    for relation in relations:
        others = [each for each in relations if each is not relation and set(each.columns) & set(relation.columns)]
        apply(posterior, *blame.revise_broken(found, relation, others, settings))

    if context is not None:
        if learn:
            columns = np.flatnonzero(modelled & ~uses.is_key)
            model = model._replace(steadiness=panels.find_steadiness(found, context, columns, settings))
        predicted = [each.column for each in model.predictors]
        apply(posterior, *panels.revise_series(found, context, predicted, model.steadiness, settings))

    if learn:
        model = model._replace(labels=labels.find_label_evidence(found, settings))
    for rule in model.labels.rules:
        apply(posterior, *labels.revise_by_rule(found, rule))
    apply(posterior, labels.revise_labels(found, model.labels))

    piles = pile_ups.find_pile_ups(found, settings) if learn else pile_ups.with_new_rows(found, model.piles, settings)
    model = model._replace(piles=piles)
    apply(posterior, pile_ups.revise_pile_ups(found, model.piles, settings))
    apply(posterior, labels.revise_rare_levels(found, model.labels, settings))
    for scale in model.rows.scales:
        apply(posterior, labels.revise_other_levels(found, scale, settings))
    for j in {*np.flatnonzero(uses.is_key).tolist(), *(scale.label for scale in model.rows.scales)}:
        apply(posterior, _left_alone(posterior, j, Ground.KEY))
    return model


def _left_alone(posterior: TablePosterior, j: int, ground: Ground) -> Revision:
    return discounted(posterior, in_column(np.flatnonzero(posterior.log_odds[:, j] > -CERTAIN), j), 0, ground)


def _keep_relations(found: Evidence, relations: list[Relation], cutoff: float) -> None:
    """Cells above the `cutoff` will be replaced. Each step runs twice, since relations may share a cell."""
    posterior = found.posterior
    for relation in relations * 2:
        apply(posterior, deductions.revise_satisfied(found, relation))
    if binding := [relation for relation in relations if relation.is_binding]:
        replaced = (posterior.log_odds > cutoff) | np.isnan(found.x)
        unknown = replaced.copy()
        for is_alone, relation in itertools.product((True, True, False), binding):
            apply(posterior, revision := deductions.deduce(found, relation, replaced, unknown, is_alone))
            unknown[revision.cells] = False


def fit_table(
    key: np.ndarray,
    x: Values,
    weights: Float[np.ndarray, "n"] | None,
    uses: Uses,
    keys: Keys | None,
    options: CleanerOptions,
    settings: CleanerSettings,
    verbose: bool = False,
) -> tuple[TableModel, TablePosterior]:
    """Only the ensemble counts a row by its weight. The other evidence counts each once, unless its weight is 0."""
    if weights is not None and not weights.all():
        used = weights > 0
        some = None if keys is None else keys._replace(subjects=keys.subjects[used], times=keys.times[used])
        model = fit_table(key, x[used], weights[used], uses, some, options, settings, verbose)[0]
        whole = panels.context_of(x, keys)
        return model, judge_table(model, x, uses, whole, logit(float(options.threshold)), settings)[0]
    may_bend, cutoff, predictors = bool(options.power), logit(float(options.threshold)), list[Predictor]()
    with np.errstate(all="ignore"):
        scales = find_level_scales(x, uses.numeric & ~uses.is_key, uses.names_groups & ~uses.is_key, may_bend, settings)
        context = panels.context_of(x, keys)
        if context is not None:
            numeric = np.flatnonzero(uses.numeric & ~uses.is_key)
            predictors = panels.fit_predictors(context, numeric, scales, may_bend, settings)
        plan = Plan(
            numeric=np.flatnonzero(uses.numeric),
            categorical=np.flatnonzero(uses.categorical),
            straight=np.array([scale.column for scale in scales], int),
            predicted=np.array([each.column for each in predictors], int),
        )
        given = panels.inputs_with_neighbours(x, context, predictors, scales, settings)
        rows = RowModel(parts=fit_parts(key, given, weights, plan, options, settings, verbose), scales=scales)
        exemptions = find_exemptions(x, uses.numeric, uses.categorical, settings)
        model = rows_alone(rows, x.shape[1])._replace(predictors=predictors, exemptions=exemptions)
        found = judge_rows(rows, x, given, settings)
        model = _revise(model, found, context, uses, settings, learn=True)
        _keep_relations(found, model.relations, cutoff)
    return model, found.posterior


def _judged_alone(model: TableModel, x: Values, context: Context | None, settings: CleanerSettings) -> Evidence:
    given = panels.inputs_with_neighbours(x, context, model.predictors, model.rows.scales, settings)
    return judge_rows(model.rows, x, given, settings)


def _restore_shifted(found: Evidence, first: Evidence, shift: Shift) -> None:
    """The column's suspects are doubtful, and its gaps get what is expected at its new level."""
    posterior, j = found.posterior, shift.column
    cells = in_column(np.arange(len(found.x)), j)
    units, is_missing = found.model.units(found.x, cells), np.isnan(first.x[:, j])
    for estimates in (posterior.expected, posterior.low, posterior.high) if shift.share == 1 else ():
        estimates[is_missing, j] = rounded(estimates[:, j] * shift.factor + shift.offset, units.per_unit)[is_missing]
    posterior.suspicion[:, j], posterior.residuals[:, j] = (
        first.posterior.log_odds[:, j],
        first.posterior.residuals[:, j],
    )
    posterior.log_odds[:, j], posterior.grounds[:, j] = first.posterior.log_odds[:, j], Ground.SHIFT
    apply(posterior, _left_alone(posterior, j, Ground.SHIFT))


def judge_table(
    model: TableModel, x: Values, uses: Uses, context: Context | None, cutoff: float, settings: CleanerSettings
) -> tuple[TablePosterior, list[Shift]]:
    """Of new rows. If a column has shifted, the others are judged again without it."""
    with np.errstate(all="ignore"):
        found = first = _judged_alone(model, x, context, settings)
        if shifts := find_shifts(first, model.relations, settings):
            is_shifted = np.isin(np.arange(x.shape[1]), [shift.column for shift in shifts])
            found = _judged_alone(model, np.where(is_shifted, np.nan, x), context, settings)._replace(x=x)
        model = _revise(model, found, context, uses, settings, learn=False)
        for shift in shifts:
            _restore_shifted(found, first, shift)
        _keep_relations(found, model.relations, cutoff)
    return found.posterior, shifts
