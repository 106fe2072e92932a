"""Checks of any model that need no known answer. A wrong value fails at once; members with no answer are counted."""

import warnings
from dataclasses import dataclass, field
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np

import jaxstage as js
from tests.collection.published import Guise

AS_PRINTED = Guise()
SIDE = 12  # of the grid
# Roots are good to six digits even where they are barely regular, and growths to some more of the fastest rate.
ROOT, GROWTH = 1e-5, 1e-6
# A period or a mean on a cycle rests on an integration to 1e-8 a step.
CYCLE = 1e-4
# Central differences over this relative step are good to about its square, away from a fold.
STEP, DIFFERENCE = 1e-5, 1e-4
# On a cycle those differences also carry the error of shooting, divided by the step.
SLOPE = 2e-3
# A branch is sampled, so between its samples it is known only to about this share of each state's range.
INTERPOLATED = 0.03


@dataclass
class Tally:
    """By verb, the members that were asked about, and those that were failed, incomplete or unresolved."""

    asked: int = 0
    unanswered: dict = field(default_factory=dict)

    def add(self, verb, has_no_answer):
        self.asked += np.size(has_no_answer)
        self.unanswered[verb] = self.unanswered.get(verb, 0) + int(np.sum(has_no_answer))

    @property
    def share(self):
        return sum(self.unanswered.values()) / self.asked


def guises(published):
    tempo = 1.0 if published.is_map else 1e4
    unit = 1e9 if published.has_units else 1.0
    return [Guise(unit=unit, tempo=1 / tempo), Guise(unit=1 / unit, tempo=tempo), Guise(reverse=1.0)]


def _is_same(first, second, tolerance=ROOT):
    return (np.abs(first - second) <= tolerance * np.abs(second)).all(-1)


def _is(result, name, *words):
    return np.isin(js.labels(result[name]).values, words)


class Harness:
    def __init__(self, published):
        self.published, self.tally = published, Tally()
        self.axes = published.axes(SIDE, SIDE)
        self.along, self.across = self.axes
        self.space = js.grid(**self.axes)

    def run(self):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", js.JaxstageWarning)
            self.list_equilibria()
            for check in self.CHECKS:
                check(self)
        return self.tally

    def holds(self, is_right, claim):
        """Of each member of the grid, or of each of its equilibria."""
        wrong = np.argwhere(~is_right)
        members = [{name: float(axis[i]) for (name, axis), i in zip(self.axes.items(), at)} for at in wrong[:3]]
        assert not len(wrong), f"{self.published.name}: {claim}, but not in {len(wrong)} cases such as {members}"

    def list_equilibria(self):
        self.every = js.equilibria(self.published.model, self.space, eigenvalues=True)
        self.roots = self.published.states(self.every, AS_PRINTED)
        self.is_listed = self.every.complete.values
        self.fastest = np.hypot(self.every.eigenvalue_real, self.every.eigenvalue_imag).max("mode").values
        self.tally.add("equilibria", ~self.is_listed)

    def among_roots(self, states, tolerance=ROOT):
        """By member and equilibrium, whether it is that state."""
        return _is_same(states[:, :, None], self.roots, tolerance)

    def equilibria_are_roots_with_lapacks_eigenvalues(self):
        published = self.published

        def linearised(y, along, across):
            p = SimpleNamespace(**published.params | {self.along: along, self.across: across})

            def change(y):
                return jnp.stack(published.rates(list(y), p)) - (y if published.is_map else 0)

            return change(y), jax.jacfwd(change)(y)

        at = np.nonzero(self.every.regular.values)
        y = self.roots[at]
        with jax.enable_x64(True):
            change, jacobian = map(np.asarray, jax.jit(jax.vmap(linearised))(y, *map(np.take, self.axes.values(), at)))
        is_smooth = np.isfinite(jacobian).all((1, 2))  # as printed, a fractional power has no derivative at zero
        y, change, jacobian = y[is_smooth], change[is_smooth], jacobian[is_smooth]
        assert len(y) and (np.abs(change) <= 1e-9 * (np.abs(jacobian) @ y[..., None])[..., 0] + 1e-12 * y).all()
        if published.has_units:  # a simplex has one mode that does not count
            traces = np.trace(jacobian, axis1=1, axis2=2) + (len(y.T) if published.is_map else 0)
            sums = self.every.eigenvalue_real.sum("mode").values[at][is_smooth]
            assert (np.abs(sums - traces) <= GROWTH * (self.fastest[at][is_smooth] + published.is_map)).all()
            values = np.linalg.eigvals(jacobian + np.eye(len(y.T)) * published.is_map)
            growths = np.log(np.abs(values) + 1e-300) if published.is_map else values.real
            distance = np.abs(growths - self.every.growth.values[at][is_smooth, None])
            tolerance = GROWTH * (1 if published.is_map else np.abs(values).max(1, keepdims=True))
            is_neutral = np.abs(growths) <= tolerance  # a conserved total's, which does not count either
            is_ahead = growths > self.every.growth.values[at][is_smooth, None] + tolerance
            assert (distance <= tolerance).any(1).all() and not (is_ahead & ~is_neutral).any()

    def guises_change_no_equilibrium(self):
        for guise in guises(self.published):
            other = js.equilibria(self.published.written(guise), self.space, eigenvalues=True)
            self.tally.add("equilibria", ~other.complete.values)
            excused = ~(self.is_listed & other.complete.values)
            has_as_many = (other.equilibrium_count == self.every.equilibrium_count).values
            self.holds(excused | has_as_many, f"{guise} keeps the count")
            roots, growths = self.published.states(other, guise), other.growth.values / guise.tempo
            for k in range(roots.shape[2]):
                gap = np.abs(growths[:, :, k, None] - self.every.growth.values)
                agrees = self.among_roots(roots[:, :, k]) & ~(gap > GROWTH * (self.fastest + self.published.is_map))
                self.holds(excused | np.isnan(roots[:, :, k, 0]) | agrees.any(-1), f"{guise} keeps each equilibrium")

    def a_member_is_the_same_alone(self):
        for i, j in ((0, 0), (SIDE // 2, SIDE // 3), (-1, -1)):
            values = {self.along: self.axes[self.along][i], self.across: self.axes[self.across][j]}
            alone = js.equilibria(self.published.model.replace(**values), eigenvalues=True)
            count = int(self.every.equilibrium_count[i, j])
            assert alone.equilibrium_count == count and alone.complete == self.is_listed[i, j]
            np.testing.assert_allclose(self.published.states(alone, AS_PRINTED)[:count], self.roots[i, j, :count], 1e-9)

    def sensitivities_match_differences(self):
        def at(factor):
            space = js.grid(**{**self.axes, self.along: self.axes[self.along] * factor})
            return js.sensitivity(self.published.model, space, wrt=self.along, of=self.published.entries).isel(wrt=0)

        middle = at(1)
        states = self.published.states(middle, AS_PRINTED)
        self.tally.add("sensitivity", ~_is(middle, "status", "ok", "not_found"))
        excused = ~self.is_listed
        self.holds(excused | ~_is(middle, "status", "ok") | self.among_roots(states).any(-1), "it is one of equilibria")
        has_interior = ((self.roots > 0).all(-1) & self.every.regular.values).any(-1)
        self.holds(~(_is(middle, "status", "not_found") & has_interior), "equilibrium finds what equilibria does")

        below, above = (self.published.states(at(1 + step), AS_PRINTED) for step in (-STEP, STEP))
        slopes = self.published.states(middle, AS_PRINTED, "d_{}") * self.axes[self.along][:, None, None]
        is_one_branch = _is_same(below, states, 0.01) & _is_same(above, states, 0.01)
        agrees = np.abs((above - below) / (2 * STEP) - slopes) <= DIFFERENCE * (np.abs(slopes) + states)
        self.holds(~is_one_branch | agrees.all(-1), "derivatives match differences")

    def attractors_agree(self):
        fate = self.fate = js.attractor(self.published.model, self.space)
        self.tally.add("attractor", _is(fate, "regime", "unresolved"))
        means = self.published.states(fate, AS_PRINTED, "{}_mean")
        # Where the model is 0/0, some orbits can go in though others grow.
        attracts = (self.every.stable | ~self.every.regular).values
        is_among = (self.among_roots(means) & attracts).any(-1) | (~means.any(-1) & ~self.among_roots(means).any(-1))
        self.holds(
            ~(_is(fate, "regime", "equilibrium") & self.is_listed) | is_among, "it rests at a stable equilibrium"
        )

        for guise in guises(self.published):
            other = js.attractor(self.published.written(guise), self.space)
            self.tally.add("attractor", _is(other, "regime", "unresolved"))
            # Rounding decides when a chaotic transient ends, and where.
            is_regular = _is(fate, "regime", "equilibrium", "cycle") & _is(other, "regime", "equilibrium", "cycle")
            agrees = _is_same(self.published.states(other, guise, "{}_mean"), means, CYCLE)
            agrees &= ~(np.abs(other.period * guise.tempo / fate.period - 1).values > CYCLE)
            self.holds(~is_regular | agrees, f"{guise} keeps the attractor")
            self.tally.add(
                "regimes that differ",
                (other.regime != fate.regime).values
                & ~_is(other, "regime", "unresolved")
                & ~_is(fate, "regime", "unresolved"),
            )

    def branches_pass_through_the_equilibria(self):
        rows = np.arange(1, SIDE, 3)
        over = js.grid(**{self.across: self.axes[self.across][rows]})
        diagrams = js.continuation(self.published.model, over, along=self.along, span=self.published.ranges[self.along])
        self.tally.add("continuation", ~_is(diagrams, "status", "ok"))
        agrees = np.ones((SIDE, SIDE), bool)
        for j, diagram in zip(rows, (diagrams.isel({self.across: row}) for row in range(len(rows)))):
            for i, value in enumerate(self.axes[self.along]):
                if diagram.status == "ok" and self.is_listed[i, j]:
                    agrees[i, j] = self._crossings_agree(
                        diagram, value, self.roots[i, j], self.every.regular[i, j].values
                    )
        self.holds(agrees, "the branches pass through the equilibria and no others")

    def _crossings_agree(self, diagram, value, roots, is_regular):
        offset, states = diagram[self.along].values - value, self.published.states(diagram, AS_PRINTED)
        branch, step = np.nonzero(offset[:, :-1] * offset[:, 1:] < 0)
        share = (offset[branch, step] / (offset[branch, step] - offset[branch, step + 1]))[:, None]
        crossings = (1 - share) * states[branch, step] + share * states[branch, step + 1]
        is_near = (np.abs(crossings[:, None] - roots) <= INTERPOLATED * np.nanmax(states, (0, 1))).all(-1)
        has_all = is_near[:, is_regular].any(0).all() and len(crossings) >= is_regular.sum()
        return has_all and is_near.any(1).all() and len(crossings) <= np.isfinite(roots[:, 0]).sum()

    def slopes_on_cycles_match_differences(self):
        cycles = _is(self.fate, "regime", "cycle")
        if not cycles.any():
            return
        values = dict(zip(self.axes, map(np.take, self.axes.values(), np.nonzero(cycles))))

        def table(factor):
            return js.table(**{**values, self.along: values[self.along] * factor})

        def means(result, pattern="{}_mean"):
            return self.published.states(result, AS_PRINTED, pattern)

        middle = js.sensitivity(self.published.model, table(1), wrt=self.along, on="attractor").isel(wrt=0)
        self.tally.add("sensitivity on cycles", ~_is(middle, "status", "ok"))
        below, above = (js.attractor(self.published.model, table(1 + step), rtol=1e-11) for step in (-STEP, STEP))
        is_one_cycle = middle.isolated.values & (np.abs(above.period / below.period - 1).values < 0.01)
        is_one_cycle &= _is_same(means(below), means(above), 0.01)
        slopes = means(middle, "d_{}_mean") * values[self.along][:, None]
        differences = (means(above) - means(below)) / (2 * STEP)
        agrees = np.ones_like(cycles)
        agrees[cycles] = ~is_one_cycle | (np.abs(differences - slopes) <= SLOPE * (np.abs(slopes) + means(middle))).all(
            1
        )
        self.holds(agrees, "derivatives on cycles match differences")

    def branches_of_cycles_hold_the_attractors(self):
        """In the row with the most cycles, along the range's part that holds them."""
        cycles = _is(self.fate, "regime", "cycle")
        if not cycles.any():
            return
        row, axis = cycles.sum(0).argmax(), self.axes[self.along]
        first, last = np.flatnonzero(cycles[:, row])[[0, -1]]
        model = self.published.model.replace(**{self.across: self.axes[self.across][row]})
        diagram = js.continuation(model, along=self.along, span=(0.7 * axis[first], axis[last]), cycles=True)
        self.tally.add("cycles", ~diagram.complete.values)

        # The span ends on a member, and a branch ends exactly there.
        is_there = (diagram[self.along] == axis[last]) & diagram.stable
        is_same = np.abs(diagram.period / self.fate.period[last, row].item() - 1) < CYCLE
        means = self.published.states(self.fate, AS_PRINTED, "{}_mean")[last, row]
        is_same &= _is_same(self.published.states(diagram, AS_PRINTED, "{}_mean"), means, CYCLE)
        is_held = (is_there & is_same).any()
        self.tally.add("cycles", ~is_held.values)  # one that no station leads to may be missed

        # From a state on each stable cycle, the attractor is that cycle.
        # Beside a homoclinic orbit the period is too sensitive to the parameter to be compared.
        steps = (np.abs(np.gradient(np.log(diagram[name].values), axis=1)) for name in ("period", self.along))
        is_tame = next(steps) < 1e3 * next(steps)
        at = np.nonzero((diagram.stable & (diagram.growth * diagram.period < -0.01)).values & is_tame)
        if len(at[0]):
            starts = {name: diagram[name].values[at] for name in (self.along, *self.published.entries)}
            fates = js.attractor(model, js.table(**starts))
            is_decided = ~_is(fates, "regime", "unresolved")
            self.tally.add("attractor", ~is_decided)
            np.testing.assert_allclose(fates.period[is_decided], diagram.period.values[at][is_decided], CYCLE)

    CHECKS = (
        equilibria_are_roots_with_lapacks_eigenvalues,
        guises_change_no_equilibrium,
        a_member_is_the_same_alone,
        sensitivities_match_differences,
        attractors_agree,
        branches_pass_through_the_equilibria,
        slopes_on_cycles_match_differences,
        branches_of_cycles_hold_the_attractors,
    )
