"""When a run has converged, and why else it stops. See "Converged" in `docs/derivations.md`."""

import numpy as np

from noisyvr_jax.exact.curvature import column_lost_curvature
from noisyvr_jax.exact.evaluation import digits_of, least_curvature
from noisyvr_jax.problems.penalties import Regulariser
from noisyvr_jax.solver.criteria import (
    FADED,
    GAIN_MARGIN,
    RELATIVE_GAP,
    SAMPLED_GAP,
    Criteria,
    Tolerances,
    Verdict,
)
from noisyvr_jax.solver.hessian import least_share
from noisyvr_jax.solver.line_search import Iterate, Proposal
from noisyvr_jax.solver.passes import Passes
from noisyvr_jax.solver.steps import bound_widths, move_bounds

_ENDLESS = 90  # After so many, even the largest entry that float32 can square has faded.
_IDLE_STEPS = 5
# A sample that has fallen by eight times its goal is too small to give the answer. Once its steps
# gain under a sixteenth of that fall, they are better spent on a larger one.
_LONG_FALL, _LAST_GAINS = 8, 1 / 16
_MORE_DIGITS = 8  # All of float64's at once would make a pass half as dear again.


class Progress:
    """Follows a run. At each iterate, call `arrive`, and then `judge` with the step from there.

    Attributes:
        digits: Those of the next quadrature.
        value: F at the iterate.
        fall: How far that is below F at the first iterate.
        goal: The goal there.
        size: Σ_j θ_j²·`Hessian.squares`_j. Rounding moves F by about eps² times this.
        is_settled: Whether the iterate meets the goal.
        is_fading: Whether it would, but that a row has just lost much of its curvature.
        gain: What the model gains by the last step that was proposed.
        is_near: Whether that model put its iterate within the goal.
        gap: An estimate of F − F*, good to a small factor; infinite if there is none.
    """

    goal: Tolerances

    def __init__(self, passes: Passes, regulariser: Regulariser, target: Criteria) -> None:
        self._passes, self._regulariser, self._target = passes, regulariser, target
        self.value = passes.baseline.value
        self.digits = self._digits_for(abs(passes.baseline.value) / 4)
        self.gain = self.gap = self._least_gain = self._least_value = np.inf
        self.is_settled = self.is_fading = self.is_near = False
        self.verdict, self.size, self.fall = Verdict.UNFINISHED, 0.0, 0.0
        self._idle = 0  # How many steps in a row have gained nothing.
        self._fading = 0.0  # The total length of the steps that were fading, since F last fell.

    @property
    def wants_step(self) -> bool:
        """Whether the verdict on the iterate needs a step from there."""
        polishes = self._target.polish and self.gain > self.goal.aim
        return not self.is_settled or self._target.tol is not None or polishes

    def arrive(self, here: Iterate, previous: Iterate | None, length: float) -> None:
        """Takes in the iterate that a step of this length has led to."""
        regulariser, coef, loss = self._regulariser, here.point[:-1], here.evaluation.value
        before, rest = self.value, regulariser.value_near_set(coef)
        self.value, self.size = loss + rest, (here.evaluation.columns.squares * coef * coef).sum()
        self.fall += 0 if previous is None else before - self.value
        self.goal = self._goal_at(here, abs(loss - self._passes.baseline.floor) + abs(rest))

        # Curvature that a step has halved may be all that kept the step short. The Newton decrement
        # then underestimates the gap.
        fades = previous is not None and self._fades(previous, here, length)
        # A sample's short steps come from walls that the Hessian lacks, which only lower the gain.
        holds = previous is not None and not fades and (length >= 0.5 or self._passes.is_sampled)
        fading = self._fading + (self.is_near and fades) * length
        if self.value < before - self.goal.claim or (holds and fading < FADED):
            fading = 0
        if self._fading == 0:
            self._before_fading = (previous or here).point
        self.is_fading, self._fading = fading > self._fading, fading
        # `judge` adds the model's gain. Under a penalty that covers only some of the coefficients.
        self.gap = 0 if holds and regulariser.is_smooth else np.inf
        self.is_settled, self._holds = self._meets_goal(here, holds), holds

    def judge(self, here: Iterate, proposal: Proposal | None, is_last: bool) -> bool:
        """Sets the verdict on the iterate, and returns whether the run is over."""
        target, goal, last_gain = self._target, self.goal, self.gain
        has_fallen = self.value < self._least_value - 4 * self._passes.eps * abs(self.value)
        moves = self.is_fading or has_fallen
        settled = self.is_settled
        if proposal is not None:
            self.gain, self.is_near = proposal.gain, proposal.gap <= goal.claim
            self.gap = self.gap + self.gain if proposal.gap <= 4 * self.gain else np.inf
            moves = moves or self.gain < 0.7 * self._least_gain or proposal.lowers_l1
            settled = settled and not GAIN_MARGIN * self.gain > goal.claim
            if self._passes.is_sampled:  # Its passes are dear, so the last step is not taken.
                settled = settled or self._meets_goal(here, self._holds)
        self._idle = 0 if moves else self._idle + (proposal is None or not proposal.undamps)
        self._least_gain = np.fmin(self.gain, self._least_gain)
        self._least_value = np.fmin(self.value, self._least_value)
        step_is_finite = proposal is None or np.isfinite(self.gain + proposal.step.sum())
        stuck = self._idle >= _IDLE_STEPS or not (np.isfinite(self.value) and step_is_finite)

        converged = settled
        if target.tol is not None:  # Under L1 a loose one would be met before the zeros are right.
            may_meet = self.gain <= target.tol and not self._regulariser.has_kinks
            converged = (settled or is_last or may_meet) and self._is_certified(here.point)
        self.verdict = self._verdict(here, converged, settled, stuck)
        if self._passes.needs_quadrature:
            self._raise_digits()

        if target.rough and (self.is_near or 2 * self.gain > last_gain):
            # Its Hessian is approximate too, so it stops once the gains stop halving.
            is_last = is_last or proposal is None or not proposal.lowers_l1
        if self._passes.is_sampled and self.fall > _LONG_FALL * goal.claim:
            is_last = is_last or max(self.gain, last_gain) < _LAST_GAINS * self.fall
        # Under L1 or bounds a run can converge while its steps are still damped, and so not near.
        gains_digit = (self.is_near or self._regulariser.has_kinks) and self.gain < last_gain / 10
        may_polish = self.verdict == Verdict.CONVERGED and target.polish and target.tol is None
        polishes = may_polish and gains_digit
        return is_last or proposal is None or (self.verdict != Verdict.UNFINISHED and not polishes)

    def answer(self, here: Iterate) -> np.ndarray:
        """The last point. Where F falls for ever, it is the first that came near the infimum."""
        if self.verdict == Verdict.UNBOUNDED and self._fading:
            return self._before_fading
        return here.point

    def _is_certified(self, point: np.ndarray) -> bool:
        """Whether the answer, once it is cast to its dtype, is proven to be within `tol`."""
        dtype, tol = self._target.dtype, self._target.tol
        return self._passes.gap_bound(point.astype(dtype).astype(float), digits_of(dtype)) <= tol

    def _goal_at(self, here: Iterate, excess: float) -> Tolerances:
        passes, target, eps = self._passes, self._target, self._passes.eps
        baseline = self._passes.baseline
        gained = abs(baseline.value - self.value) + eps * abs(baseline.value)
        scale = min(gained, excess)
        # Where the data can be fitted exactly, only rounding ends the fall. float64 stops at ten
        # digits of the scores, since more would double the products and change nothing.
        least = max(1e-20, eps**2) * (baseline.value - baseline.floor) + eps**2 * self.size
        least += eps * abs(baseline.floor)
        if passes.loss.log_link:  # Even a constant model's exponential is rounded.
            curvature, intercept = here.evaluation.columns.total, here.point[-1]
            least += (4 * eps) ** 2 * (curvature * (1 + intercept**2)).sum()
        allowed = max(target.share * scale, target.slack * gained)
        claim = aim = np.maximum(GAIN_MARGIN * allowed, 4 * least)
        if target.polish:
            aim = min(claim, max(float(np.finfo(target.dtype).eps) * scale, least))
        if target.tol is not None:  # The certificate may need a far smaller gap than it proves.
            aim = np.fmin(min(aim, target.tol / 16), self.gain / 100)
        # Each row's term of the gradient is off by about eps. A squared slope is on average about
        # the curvature, times twice the loss where that has a unit. On random ill-conditioned
        # problems, the gap that rounding hid was up to 16 times this guess.
        unit = 1 if passes.loss.flat_tails else 2 * excess / here.point[0].size
        rounding = 8 * passes.quadrature_eps(self.digits) ** 2 * unit / passes.num_rows
        return Tolerances(*map(np.float64, (gained, excess, claim, aim, rounding, eps**1.6 * unit)))

    def _fades(self, previous: Iterate, here: Iterate, length: float) -> bool:
        """Whether a row, or under noise a column, lost half of its curvature over a whole step."""
        passes = self._passes
        share = 0.5 ** min(length, 1)
        old, new = previous.evaluation, here.evaluation
        if passes.is_sampled:  # Some row's rare copies always fade. Most such fading hides nothing.
            l2 = self._regulariser.l2_for(here.point[:-1])
            matters = here.gradient[:-1] ** 2 > 2 * l2 * self.goal.claim
            return length >= 1 and column_lost_curvature(
                old.columns, new.columns, l2, share * matters
            )
        least = np.finfo(passes.dtype).tiny ** 0.5
        if passes.needs_quadrature:
            least = least_curvature(self.digits)
        if passes.row_lost_curvature(old, new, share, least):
            return True
        if not passes.has_entry_quadrature or self._target.rough:
            return False
        return column_lost_curvature(old.columns, new.columns, self._regulariser.l2, share)

    def _meets_goal(self, here: Iterate, holds: bool) -> bool:
        """`holds` says that the curvature has lasted over the step."""
        regulariser, goal, coef = self._regulariser, self.goal, here.point[:-1]
        slopes = here.gradient[:-1]
        if goal.excess <= goal.claim or self.verdict == Verdict.CONVERGED:
            return True
        settled = self.is_near and (holds or self.gain == 0)
        # Strong convexity bounds the gap by ‖gradient‖²/(2λ), however the loss curves. That does
        # not cover an intercept or a change of signs, which must have settled.
        at_rest = not (self._passes.fits_intercept or regulariser.has_kinks or self._target.polish)
        if not settled and regulariser.own is None and (self.is_near or at_rest):
            if regulariser.has_kinks:
                slopes = regulariser.least_slopes(coef, slopes) * ~regulariser.at_kink(coef)
            settled = (slopes**2 / regulariser.l2_for(coef)).sum() / 2 < goal.claim
        if not regulariser.has_kinks or (settled and self._rest_at_kinks(here) <= goal.claim):
            return settled
        # The intercept is never damped, so a small gain shows that it has settled.
        return self.gain <= goal.claim and self._rest_by_slopes(here) <= goal.claim

    def _rest_at_kinks(self, here: Iterate) -> float:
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
        sizes = (abs(lenient.least_slopes(coef, slopes + x)) for x in (-rounding, rounding))
        over = np.maximum(*sizes) * regulariser.at_kink(coef)
        penalised, others = (over > 0) & (l1 > 0), (over > 0) & (l1 == 0)
        by_l2 = (over**2 / (2 * l2)).sum(where=penalised)
        by_l1 = 2 * self.goal.excess * (over / l1).max(where=penalised, initial=0)
        curvature = l2 + least_share(passes.eps) * squares
        unaided = np.fmin(over**2 / (2 * curvature), over * bound_widths(regulariser, coef))
        return np.fmin(by_l2, by_l1) + unaided.sum(where=others)

    def _rest_by_slopes(self, here: Iterate) -> float:
        """The most that F could fall, by convexity, if no coefficient moves beyond its reach.

        It needs no Hessian, which is singular where the working set's columns are dependent.
        """
        regulariser, coef = self._regulariser, here.point[:-1]
        slopes = abs(regulariser.least_slopes(coef, here.gradient[:-1]))
        moves = np.fmin(
            move_bounds(regulariser, coef, self.goal),
            slopes / (2 * regulariser.l2_for(coef)),
        )
        return (slopes * moves).sum(where=slopes != 0)

    def _verdict(self, here: Iterate, converged: bool, settled: bool, stuck: bool) -> Verdict:
        if self._is_unbounded(here.point[:-1], settled, stuck):
            return Verdict.UNBOUNDED
        if (converged or stuck) and self._is_imprecise(here):
            return Verdict.IMPRECISE
        if converged:
            return Verdict.CONVERGED
        if stuck and (settled or self.is_near) and self._target.tol is not None:
            return Verdict.UNCERTIFIED
        return Verdict.IMPRECISE if stuck else Verdict.UNFINISHED

    def _is_imprecise(self, here: Iterate) -> bool:
        """Whether the answer, once it is cast to its dtype, may be too far from the optimum."""
        passes, target, goal = self._passes, self._target, self.goal
        if passes.baseline.erased or target.tol is not None:
            return bool(passes.baseline.erased)
        # A hundredth of the relative gap is about float32's rounding of F's fall.
        allowed = target.share * np.clip(goal.excess, goal.gained / 100, goal.gained)
        allowed = max(allowed, target.slack * goal.gained)
        rounded = here.point.astype(target.dtype).astype(float)
        # The goal allows for the intercept's rounding, until that shows beside the targets' spread.
        lost = (here.evaluation.columns.total * (rounded - here.point)[-1] ** 2).sum() / 2
        spread = passes.baseline.value - passes.baseline.floor
        if not passes.loss.log_link and 0 < SAMPLED_GAP * spread < lost:
            return True
        if passes.loss.pairs and goal.excess <= goal.claim:
            # An exact fit has no `size`, yet rounding may move a long row off it.
            allowed -= passes.evaluate(rounded, self.digits).value
        # On average, rounding the coefficients raises F by a fifth of this bound.
        return self.size * float(np.finfo(target.dtype).eps) ** 2 / 8 > allowed

    def _is_unbounded(self, coef: np.ndarray, settled: bool, stuck: bool) -> bool:
        """Only a loss that falls for ever can be: that of a label, or of a count of zero."""
        passes, regulariser, baseline = self._passes, self._regulariser, self._passes.baseline
        goal = self.goal
        if baseline.runaway and (self.is_near or settled or stuck):
            return True
        if regulariser.own is not None or not (passes.loss.flat_tails or baseline.has_zeros):
            return False
        endless = self._fading >= (FADED if settled else _ENDLESS) or (self._fading > 0 and stuck)
        endless = endless or goal.excess <= goal.claim
        # A misclassified row costs at least log 2 times its share, so a lower F proves separation.
        is_tiny = self.value <= min(RELATIVE_GAP * baseline.value, baseline.lightest / 2)
        separated = passes.loss.flat_tails and not passes.has_offsets and is_tiny
        if not (endless or separated):
            return False
        lower, upper = regulariser.bounds_for(coef)
        can_grow = np.where(coef < 0, np.isinf(lower), np.isinf(upper)) & (coef != 0)
        can_grow &= (regulariser.l2_for(coef) == 0) & (regulariser.l1_for(coef) == 0)
        return can_grow.any() and (endless or (can_grow | (coef == 0)).all())

    def _raise_digits(self) -> None:
        """Sets those of the next quadrature. Far from the optimum, the gain needs only two."""
        goal, most = self.goal, digits_of(self._passes.dtype)
        scale = np.fmax(min(goal.gained, goal.excess), self.gain / (100 * self._target.share))
        self.digits = max(self.digits, self._digits_for(scale))
        # A step that gained nothing may have been misled by the quadrature's error. More digits are
        # then taken, and the least F so far, which has that error too, is forgotten.
        if self._idle > 0 and self.digits < most:
            self.digits, self._least_value = min(self.digits + _MORE_DIGITS, most), np.inf

    def _digits_for(self, scale: float) -> float:
        """As many as keep a quadrature's error, exp(−digits)/8, within the gap to be claimed."""
        target = self._target
        wanted = float(-np.log(8 * target.share * scale))
        if target.polish or target.tol is not None:
            wanted = digits_of(target.dtype) + 4 * target.polish
        return float(np.fmin(np.maximum(wanted, 8), digits_of(self._passes.dtype)))
