"""When a run has converged, and why else it stops. See "Converged" in `docs/derivations.md`."""

import numpy as np

from noisyvr_jax.exact.curvature import column_lost_curvature
from noisyvr_jax.exact.evaluation import digits_of, least_curvature
from noisyvr_jax.problems.penalties import Regulariser
from noisyvr_jax.solver.criteria import (
    GAIN_MARGIN,
    RELATIVE_GAP,
    SAMPLED_GAP,
    UNBOUNDED_STEPS,
    Criteria,
    Tolerances,
    Verdict,
)
from noisyvr_jax.solver.hessian import least_share
from noisyvr_jax.solver.line_search import Iterate, Proposal
from noisyvr_jax.solver.passes import Passes

# `UNBOUNDED_STEPS` for a run short of its goal. Even float32's largest entry fades in fewer.
_UNSETTLED_STEPS = 90
_IDLE_STEPS = 5  # So many in a row without progress end the run.
# A sample that has fallen by eight times its goal is too small to give the answer. Once its steps
# gain under a sixteenth of that fall, they are better spent on a larger one.
_LONG_FALL, _LAST_GAINS = 8, 1 / 16
_MORE_DIGITS = 8  # All of float64's at once would make a pass half as dear again.


class Termination:
    """The stopping rules. At each iterate, call `arrive`, and then `judge` with the next step.

    Attributes:
        digits: The next quadrature is to err by about exp(−digits).
        value: F at the iterate.
        fall: How far that is below F at the first iterate.
        tols: The tolerances there.
        size: Σ_j θ_j²·`Hessian.squares`_j. Rounding moves F by about eps² times this.
        is_settled: Whether the iterate meets the goal.
        is_fading: Whether it would, had a row not just lost half of its curvature ("faded").
        gain: The predicted decrease of the last step that was proposed.
        is_near: Whether that model put its iterate within the goal.
        gap: An estimate of F − F*, good to a small factor; infinite if there is none.
    """

    tols: Tolerances

    def __init__(self, passes: Passes, regulariser: Regulariser, criteria: Criteria) -> None:
        self._passes, self._regulariser, self._criteria = passes, regulariser, criteria
        self._constant = np.float64(passes.baseline.value)  # F₀.
        self._floor = np.float64(passes.baseline.floor)
        self.value: float = self._constant
        self.digits = self._digits_for(abs(self._constant) / 4)
        self.gain = self.gap = self._least_gain = self._least_value = np.inf
        self.is_settled = self.is_fading = self.is_near = False
        self.verdict, self.size, self.fall = Verdict.UNFINISHED, 0.0, 0.0
        self._idle = 0  # How many steps in a row have gained nothing.
        self._fading = 0.0  # The total length of the steps that were fading, since F last fell.

    @property
    def wants_step(self) -> bool:
        """Whether the verdict on the iterate needs a step from there."""
        polishes = self._criteria.polish and self.gain > self.tols.desired
        return not self.is_settled or self._criteria.tol is not None or polishes

    def arrive(self, here: Iterate, previous: Iterate | None, length: float) -> None:
        """Takes in the iterate that a step of this length has led to."""
        regulariser, coef, loss = self._regulariser, here.point[:-1], here.evaluation.value
        before, penalty = self.value, regulariser.value_near_set(coef)
        self.value = loss + penalty
        self.size = (here.evaluation.columns.squares * coef * coef).sum()
        self.fall += 0 if previous is None else before - self.value
        self.tols = self._tolerances_at(here, abs(loss - self._floor) + abs(penalty))

        # Curvature that a step has halved may be all that kept the step short. The Newton decrement
        # then underestimates the gap.
        lost = previous is not None and self._lost_curvature(previous, here, length)
        # A sample's short steps come from curvature that H lacks, which only lowers the gain.
        is_long = length >= 0.5 or self._passes.is_sampled
        self._kept_curvature = kept_curvature = previous is not None and not lost and is_long
        fading = self._fading + (self.is_near and lost) * length
        has_fallen = self.value < before - self.tols.accepted
        if has_fallen or (kept_curvature and fading < UNBOUNDED_STEPS):
            fading = 0
        if self._fading == 0:
            self._before_fading = (previous or here).point
        self.is_fading, self._fading = fading > self._fading, fading
        # `judge` adds the predicted decrease, which under a penalty misses some coefficients.
        self.gap = 0 if kept_curvature and regulariser.is_smooth else np.inf
        self.is_settled = self._meets_goal(here)

    def judge(self, here: Iterate, proposal: Proposal | None, is_last: bool) -> bool:
        """Sets the verdict on the iterate, and returns whether the run is over."""
        criteria, tols, last_gain = self._criteria, self.tols, self.gain
        has_fallen = self.value < self._least_value - 4 * self._passes.eps * abs(self.value)
        moves = self.is_fading or has_fallen
        settled = self.is_settled
        if proposal is not None:
            self.gain, self.is_near = proposal.gain, proposal.gap <= tols.accepted
            self.gap = self.gap + self.gain if proposal.gap <= 4 * self.gain else np.inf
            moves = moves or self.gain < 0.7 * self._least_gain or proposal.lowers_l1
            settled = settled and not GAIN_MARGIN * self.gain > tols.accepted
            if self._passes.is_sampled:  # Its passes are dear, so the last step is not taken.
                settled = settled or self._meets_goal(here)
        self._idle = 0 if moves else self._idle + (proposal is None or not proposal.undamps)
        self._least_gain = np.fmin(self.gain, self._least_gain)
        self._least_value = np.fmin(self.value, self._least_value)
        step_is_finite = proposal is None or np.isfinite(self.gain + proposal.step.sum())
        stuck = self._idle >= _IDLE_STEPS or not (np.isfinite(self.value) and step_is_finite)

        converged = settled
        if criteria.tol is not None:  # Under L1 a loose one is met before the zeros are right.
            tol = float(criteria.tol)
            is_due = settled or is_last or (self.gain <= tol and not self._regulariser.has_kinks)
            converged = is_due and self._passes.gap_bound(here.point, criteria.dtype) <= tol
        self.verdict = self._verdict(here, converged, settled, stuck)
        if self._passes.needs_quadrature:
            self._raise_digits()

        if criteria.rough and (self.is_near or 2 * self.gain > last_gain):
            # Its Hessian is approximate too, so it stops once the gains stop halving.
            is_last = is_last or proposal is None or not proposal.lowers_l1
        if self._passes.is_sampled and self.fall > _LONG_FALL * tols.accepted:
            is_last = is_last or max(self.gain, last_gain) < _LAST_GAINS * self.fall
        # Under L1 or bounds a run can converge while its steps are still damped, and so not near.
        gains_digit = (self.is_near or self._regulariser.has_kinks) and self.gain < last_gain / 10
        may_polish = self.verdict == Verdict.CONVERGED and criteria.polish and criteria.tol is None
        is_decided = self.verdict != Verdict.UNFINISHED and not (may_polish and gains_digit)
        return is_last or proposal is None or is_decided

    def answer(self, here: Iterate) -> np.ndarray:
        """The last point. Where F falls for ever, it is the first that came near the infimum."""
        if self.verdict == Verdict.UNBOUNDED and self._fading:
            return self._before_fading
        return here.point

    def _tolerances_at(self, here: Iterate, excess: float) -> Tolerances:
        passes, criteria, eps = self._passes, self._criteria, self._passes.eps
        gained = abs(self._constant - self.value) + eps * abs(self._constant)
        scale = min(gained, excess)
        # Where the data can be fitted exactly, only rounding ends the fall. float64 stops at ten
        # digits of the scores, since more would double the products and change nothing.
        least = max(1e-20, eps**2) * (self._constant - self._floor) + eps**2 * self.size
        least += eps * abs(self._floor)
        if passes.loss.log_link:  # Even a constant model's exponential is rounded.
            curvature, intercept = here.evaluation.columns.total, here.point[-1]
            least += (4 * eps) ** 2 * (curvature * (1 + intercept**2)).sum()
        allowed = max(criteria.share * scale, float(criteria.slack) * gained)
        accepted = desired = np.maximum(GAIN_MARGIN * allowed, 4 * least)
        if criteria.polish:
            desired = min(accepted, max(float(np.finfo(criteria.dtype).eps) * scale, least))
        if criteria.tol is not None:  # The certificate may need a far smaller gap than it proves.
            desired = np.fmin(min(desired, criteria.tol / 16), self.gain / 100)
        # Each row's term of the gradient is off by about eps. A squared slope is on average about
        # the curvature, times twice the loss where that has a unit. On random ill-conditioned
        # problems, the gap that rounding hid was up to 16 times this guess.
        unit = 1 if passes.loss.flat_tails else 2 * excess / here.point[0].size
        rounding = 8 * passes.quadrature_eps(self.digits) ** 2 * unit / passes.num_rows
        flat = eps**1.6 * unit
        return Tolerances(*map(np.float64, (gained, excess, accepted, desired, rounding, flat)))

    def _lost_curvature(self, previous: Iterate, here: Iterate, length: float) -> bool:
        """Whether a row, or under noise a column, lost half of its curvature over a whole step."""
        passes, share = self._passes, 0.5 ** min(length, 1)
        old, new = previous.evaluation, here.evaluation
        if passes.is_sampled:  # Some row's rare copies always fade. Most such fading hides nothing.
            l2 = self._regulariser.l2_for(here.point[:-1])
            shares = share * (here.gradient[:-1] ** 2 > 2 * l2 * self.tols.accepted)
            return length >= 1 and bool(column_lost_curvature(old.columns, new.columns, l2, shares))
        least = np.finfo(passes.dtype).tiny ** 0.5
        if passes.needs_quadrature:
            least = least_curvature(self.digits)
        if passes.row_lost_curvature(old, new, share, least):
            return True
        if not passes.has_entry_quadrature or self._criteria.rough:
            return False
        return bool(column_lost_curvature(old.columns, new.columns, self._regulariser.l2, share))

    def _meets_goal(self, here: Iterate) -> bool:
        """Whether the Newton decrement, strong convexity or the slopes put the gap within it."""
        regulariser, tols, coef = self._regulariser, self.tols, here.point[:-1]
        slopes = here.gradient[:-1]
        if tols.excess <= tols.accepted or self.verdict == Verdict.CONVERGED:
            return True
        settled = self.is_near and (self._kept_curvature or self.gain == 0)
        # Strong convexity bounds the gap by ‖gradient‖²/(2λ), however the loss curves. That does
        # not cover an intercept or a change of signs, which must have settled.
        must_settle = self._passes.fits_intercept or regulariser.has_kinks or self._criteria.polish
        if not settled and regulariser.custom is None and (self.is_near or not must_settle):
            if regulariser.has_kinks:
                slopes = regulariser.min_norm_subgradient(coef, slopes) * ~regulariser.at_kink(coef)
            settled = (slopes**2 / regulariser.l2_for(coef)).sum() / 2 < tols.accepted
        if not regulariser.has_kinks or (settled and self._gap_at_kinks(here) <= tols.accepted):
            return settled
        # The intercept is never damped, so a small gain shows that it has settled.
        return self.gain <= tols.accepted and self._gap_by_convexity(here) <= tols.accepted

    def _gap_at_kinks(self, here: Iterate) -> float:
        """The most that F could fall by the KKT violations of the coefficients that are on a kink.

        Each slope counts with what rounding of the scores may have taken from it. Where no setting
        limits a move, its curvature is presumed to be at least the `least_share` of its column's.
        """
        passes, regulariser, coef = self._passes, self._regulariser, here.point[:-1]
        sums = here.evaluation.columns
        l1, l2 = regulariser.l1_for(coef), regulariser.l2_for(coef)
        squares = sums.squares if sums.noise is None else sums.squares + sums.noise
        rounding = passes.eps * np.sqrt(squares * (self.size / passes.num_rows))
        slack = passes.quadrature_eps(self.digits) ** 0.5 * (coef == 0)
        lenient, slopes = regulariser._replace(l1=l1 * (1 + slack)), here.gradient[:-1]
        sizes = (abs(lenient.min_norm_subgradient(coef, slopes + x)) for x in (-rounding, rounding))
        violations = np.maximum(*sizes) * regulariser.at_kink(coef)
        penalised, others = (violations > 0) & (l1 > 0), (violations > 0) & (l1 == 0)
        by_l2 = (violations**2 / (2 * l2)).sum(where=penalised)
        by_l1 = 2 * self.tols.excess * (violations / l1).max(where=penalised, initial=0)
        curvature = l2 + least_share(passes.eps) * squares
        widths = _bound_widths(regulariser, coef)
        unaided = np.fmin(violations**2 / (2 * curvature), violations * widths)
        return np.fmin(by_l2, by_l1) + unaided.sum(where=others)

    def _gap_by_convexity(self, here: Iterate) -> float:
        """The most that F could fall, by convexity, if each move is within `move_bounds`.

        It needs no Hessian, which is singular where the working set's columns are dependent.
        """
        regulariser, coef = self._regulariser, here.point[:-1]
        slopes = abs(regulariser.min_norm_subgradient(coef, here.gradient[:-1]))
        by_l2 = slopes / (2 * regulariser.l2_for(coef))
        moves = np.fmin(move_bounds(regulariser, coef, self.tols), by_l2)
        return (slopes * moves).sum(where=slopes != 0)

    def _verdict(self, here: Iterate, converged: bool, settled: bool, stuck: bool) -> Verdict:
        if self._is_unbounded(here.point[:-1], settled, stuck):
            return Verdict.UNBOUNDED
        if (converged or stuck) and self._is_imprecise(here):
            return Verdict.IMPRECISE
        if converged:
            return Verdict.CONVERGED
        if stuck and (settled or self.is_near) and self._criteria.tol is not None:
            return Verdict.UNCERTIFIED
        return Verdict.IMPRECISE if stuck else Verdict.UNFINISHED

    def _is_imprecise(self, here: Iterate) -> bool:
        """Whether the answer, once it is cast to its dtype, may be too far from the optimum."""
        passes, criteria, tols = self._passes, self._criteria, self.tols
        if passes.baseline.erased or criteria.tol is not None:
            return bool(passes.baseline.erased)
        # A hundredth of the relative gap is about float32's rounding of F's fall.
        allowed = criteria.share * np.clip(tols.excess, tols.gained / 100, tols.gained)
        allowed = max(allowed, float(criteria.slack) * tols.gained)
        rounded = here.point.astype(criteria.dtype).astype(float)
        # The goal allows for the intercept's rounding, until that shows beside the targets' spread.
        lost = (here.evaluation.columns.total * (rounded - here.point)[-1] ** 2).sum() / 2
        if not passes.loss.log_link and 0 < SAMPLED_GAP * (self._constant - self._floor) < lost:
            return True
        if passes.loss.pairs and tols.excess <= tols.accepted:
            # An exact fit has no `size`, yet rounding may move a long row off it.
            allowed -= passes.evaluate(rounded, self.digits).value
        # On average, rounding the coefficients raises F by a fifth of this bound.
        return self.size * float(np.finfo(criteria.dtype).eps) ** 2 / 8 > allowed

    def _is_unbounded(self, coef: np.ndarray, settled: bool, stuck: bool) -> bool:
        """Whether F has no minimiser: the classes are separable, or the counts of zero are."""
        passes, regulariser, baseline = self._passes, self._regulariser, self._passes.baseline
        if baseline.intercept_diverges and (self.is_near or settled or stuck):
            return True
        if regulariser.custom is not None or not (passes.loss.flat_tails or baseline.has_zeros):
            return False
        endless = self._fading >= (UNBOUNDED_STEPS if settled else _UNSETTLED_STEPS)
        endless = endless or (self._fading > 0 and stuck) or self.tols.excess <= self.tols.accepted
        # A misclassified row costs at least log 2 times its share, so a lower F proves separation.
        is_tiny = self.value <= min(RELATIVE_GAP * baseline.value, baseline.min_share / 2)
        separated = passes.loss.flat_tails and passes.problem.offsets is None and is_tiny
        if not (endless or separated):
            return False
        lower, upper = regulariser.bounds_for(coef)
        can_grow = np.where(coef < 0, np.isinf(lower), np.isinf(upper)) & (coef != 0)
        can_grow &= (regulariser.l2_for(coef) == 0) & (regulariser.l1_for(coef) == 0)
        return can_grow.any() and (endless or (can_grow | (coef == 0)).all())

    def _raise_digits(self) -> None:
        """Sets `digits`. Far from the optimum, the gain needs only 1% accuracy."""
        tols, most = self.tols, digits_of(self._passes.dtype)
        scale = np.fmax(min(tols.gained, tols.excess), self.gain / (100 * self._criteria.share))
        self.digits = max(self.digits, self._digits_for(scale))
        # A step that gained nothing may have been misled by the quadrature's error. More digits are
        # then taken, and the least F so far, which has that error too, is forgotten.
        if self._idle > 0 and self.digits < most:
            self.digits, self._least_value = min(self.digits + _MORE_DIGITS, most), np.inf

    def _digits_for(self, scale: float) -> float:
        """As many as keep a quadrature's error, exp(−digits)/8, within the accepted gap."""
        criteria = self._criteria
        wanted = float(-np.log(8 * criteria.share * scale))
        if criteria.polish or criteria.tol is not None:
            wanted = digits_of(criteria.dtype) + 4 * criteria.polish
        return float(np.fmin(np.maximum(wanted, 8), digits_of(self._passes.dtype)))


def move_bounds(regulariser: Regulariser, coef: np.ndarray, tols: Tolerances) -> np.ndarray:
    """How far each coefficient may move: its size, and its share of the most that L1 can be."""
    share = tols.excess / max(int(np.count_nonzero(coef)), 1)
    return np.fmin(abs(coef) + share / regulariser.l1_for(coef), _bound_widths(regulariser, coef))


def _bound_widths(regulariser: Regulariser, coef: np.ndarray) -> np.ndarray | float:
    lower, upper = regulariser.bounds_for(coef)
    return upper - lower
