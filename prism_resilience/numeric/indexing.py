"""Unsigned indexing for the hottest kernels.

Numba tests every signed index for counting from the end, which is a quarter of the time of a loop over sparse rows, and
it has no option to leave that out. Unsigned variables would turn into floats wherever they meet signed ones. So a
marked function is compiled from a copy in which `a[i]` reads `a[np.uintp(i)]`.
"""

import ast
import inspect
import linecache
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

marked: dict[Callable[..., Any], CodeType] = {}
"""Each with the code that it was defined with."""


def never_from_the_end(function: Function) -> Function:
    """Promise that no index in `function` is negative. Place it below `kernel` or `subroutine`."""
    marked[function] = function.__code__
    return function


def as_compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """What Numba is given for `function`. If it is interpreted, a broken promise raises an error."""
    if function not in marked or not _is_as_on_disk(function):
        return function
    lines, first_line = inspect.getsourcelines(function)
    tree = ast.parse("".join(lines))
    ast.increment_lineno(tree, first_line - 1)
    for node in list(ast.walk(tree)):
        if isinstance(node, ast.Subscript) and not isinstance(node.slice, ast.Slice | ast.Constant):
            node.slice = _unsigned(node.slice)
    ast.fix_missing_locations(tree)
    module = compile(tree, function.__code__.co_filename, "exec")
    # From Python 3.14 on, the annotations have a code object too.
    code = next(each for each in _codes(module) if each.co_name == function.__code__.co_name)
    return FunctionType(code, function.__globals__, argdefs=function.__defaults__)


def _unsigned(index: ast.expr) -> ast.expr:
    """`np.uintp(index)`."""
    conversion = ast.Attribute(ast.Name("np", ast.Load()), "uintp", ast.Load())
    return ast.Call(conversion, [index], [])


def _is_as_on_disk(function: Callable[..., Any]) -> bool:
    """False if the file was edited after the import, so that its text is another function's."""
    path = function.__code__.co_filename
    linecache.checkcache(path)
    try:
        module = compile("".join(linecache.getlines(path)), path, "exec")
    except SyntaxError:
        return False
    return function.__code__ in _codes(module)


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)
