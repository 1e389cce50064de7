"""The temporal causal graph: which way a fault moves each variable (Zaidi 2012, section 5.3.1)."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jaxgdm.errors import InputError
from jaxgdm.model import checks
from jaxgdm.supervision.causality import order, refuse_conflicts, refuse_loops
from jaxgdm.supervision.elements import Equation


class Edge(NamedTuple):
    """One variable acts on another.

    Attributes:
        cause: A junction's own variable, or a bond's, as in ``"tank->valve.flow"``.
        effect: Likewise.
        sign: 1 if they rise together, or -1.
        delay: 1 across a store, which integrates; else 0.
        element: The element or junction between them.
        label: ``=``, ``+1``, ``-1``, ``p``, ``1/p`` or ``dt/p``, with the element's name as p.
    """

    cause: str
    effect: str
    sign: int
    delay: int
    element: str
    label: str


class Effect(NamedTuple):
    """The first derivative that moves, 0 being a jump; and which way: 1, -1, or 0 if paths disagree."""

    order: int
    sign: int


@dataclass(frozen=True)
class CausalGraph:
    """From `BondGraph.causal_graph`.

    More of an element is more resistance, capacity, inertia, modulus or supply. Laws are taken to
    rise, and efforts and flows to be positive along the bonds.

    Attributes:
        edges: Between the variables.
        entries: For each element, the variables that it moves at once, and which way.
        variables: The one that each name stands for: a junction, a sensor, or an element's
            ``name.effort`` and ``name.flow``.
    """

    edges: tuple[Edge, ...]
    entries: Mapping[str, Mapping[str, int]]
    variables: Mapping[str, str]

    def effects(self, element: str, sign: int, *, off: Iterable[str] = ()) -> dict[str, Effect]:
        """Forwards: what more (1) or less (-1) of an element does. Nothing crosses one that is ``off``."""
        off = checks.names(off, "off")
        for name in (element, *off):
            checks.index_of(name, self.entries, "element")
        if sign not in (1, -1):
            raise InputError(f"sign must be 1 or -1, not {sign!r}")
        edges = [edge for edge in self.edges if edge.element not in off]
        # What a shut switch cuts off is at rest, and a change of its parameters moves nothing.
        driven = self._spread(
            edges, {v: 1 for e in self.entries if e not in off for v in self._supplies(e)}
        )
        start = {
            variable: sign * gain
            for variable, gain in self.entries[element].items()
            if not off or variable in driven or element in off
        }
        found = self._spread(edges, start)
        return {name: found[each] for name, each in self.variables.items() if each in found}

    def causes(self, variable: str, sign: int, *, off: Iterable[str] = ()) -> dict[str, int]:
        """Backwards: the elements of which more (1) or less (-1) explains a rise or a fall.

        They are in the order of how soon they show, and 0 means that either may.
        """
        checks.index_of(variable, self.variables, "variable")
        off = checks.names(off, "off")
        found = {name: self.effects(name, sign, off=off).get(variable) for name in self.entries}
        soonest = sorted((e.order, i, n, e.sign) for i, (n, e) in enumerate(found.items()) if e)
        return {name: way for *_, name, way in soonest}

    def _supplies(self, element: str) -> Iterable[str]:
        """The variables that an element gives from nothing, as a source does."""
        return () if any(edge.element == element for edge in self.edges) else self.entries[element]

    @staticmethod
    def _spread(edges: Sequence[Edge], start: Mapping[str, int]) -> dict[str, Effect]:
        """Each variable keeps the first effect that reaches it, so feedback never overrules it."""
        found = {variable: Effect(0, sign) for variable, sign in start.items()}
        changed = True
        while changed:
            changed = False
            for edge in edges:
                if (cause := found.get(edge.cause)) is None:
                    continue
                new = Effect(cause.order + edge.delay, cause.sign * edge.sign)
                old = found.get(edge.effect)
                if old is not None and new.order >= old.order:
                    new = Effect(old.order, 0) if new.order == old.order and new != old else old
                changed |= new != old
                found[edge.effect] = new
        return found


def causal_graph(equations: Sequence[Equation], variables: Mapping[str, str]) -> CausalGraph:
    """In integral causality, where each store gives the variable that it holds."""
    stores = [(each, list(each.signs)[1]) for each in equations if each.role == "store"]
    held = [variable for _, variable in stores]
    ordering = order(
        [each for each in equations if each.role not in ("store", "sensor")], lambda *_: 0, held
    )
    refuse_conflicts(ordering, stores)
    refuse_loops(ordering, "merge its resistances, or put a store between them", held)
    edges = [Edge(next(iter(e.signs)), v, 1, 1, e.owner, f"dt/{e.owner}") for e, v in stores]
    entries = {each.owner: {variable: -1} for each, variable in stores}
    for equation, variable in ordering.solved:
        gain = equation.gain * equation.signs[variable]
        if gain:
            entries.setdefault(equation.owner, {})[variable] = gain
        for cause, own in equation.signs.items():
            sign = -own * equation.signs[variable]
            label = {0: f"{sign:+}", 1: equation.owner, -1: f"1/{equation.owner}"}[gain]
            if cause != variable:
                edges.append(
                    Edge(
                        cause,
                        variable,
                        sign,
                        0,
                        equation.owner,
                        "=" if equation.role == "common" else label,
                    )
                )
    return CausalGraph(tuple(edges), entries, variables)
