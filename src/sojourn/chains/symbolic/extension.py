"""Numbers as polynomials in some algebraic roots, kept short by the equations that the roots satisfy."""

from itertools import product
from typing import Any

import sympy
from sympy.polys.matrices import DomainMatrix
from sympy.polys.matrices.exceptions import DMNonInvertibleMatrixError


class Extension:
    """`equations` maps each root to a polynomial in it and in the roots before it."""

    def __init__(self, equations: dict[Any, Any]) -> None:
        names = list(equations)[::-1]
        self._ring = sympy.ring(names, sympy.QQ)[0]
        self._moduli = [self._ring(equations[name]) for name in names]
        self._basis = list(product(*(range(sympy.degree(equations[name], name)) for name in names)))
        self._inverses: dict[Any, Any] = {}

    def from_sympy(self, expression: Any) -> Any:
        return self._ring(expression)

    def to_sympy(self, element: Any) -> Any:
        return element.as_expr()

    def multiply(self, first: Any, second: Any) -> Any:
        return (first * second).rem(self._moduli)

    def divide(self, first: Any, second: Any) -> Any:
        if second.is_ground:
            return first.quo_ground(second.LC)
        if second not in self._inverses:
            self._inverses[second] = self._inverse(second)
        return self.multiply(first, self._inverses[second])

    def _inverse(self, element: Any) -> Any:
        size, field = len(self._basis), sympy.QQ
        images = [self.multiply(element, self._ring({power: 1})) for power in self._basis]
        rows = [[image.get(power, field.zero) for image in images] for power in self._basis]
        try:
            solution = DomainMatrix(rows, (size, size), field).lu_solve(DomainMatrix.eye((size, 1), field).to_dense())
        except DMNonInvertibleMatrixError:
            raise ZeroDivisionError("a divisor of zero") from None
        return self._ring(dict(zip(self._basis, solution.to_list_flat(), strict=True)))
